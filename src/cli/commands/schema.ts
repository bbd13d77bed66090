import { define } from '../command.ts';
import { print, say, toJson } from '../output.ts';
import { readSchemaFlags, SCHEMA_FLAGS } from '../schema-flags.ts';
import { backendOf } from '../target.ts';

export const command = define({
  usage: 'schema [OPTIONS]',
  about: `Prints the script or definition that makes what the back end needs, for an
administrator or a migration tool. It does not connect.

  holdfast schema --url 'postgres://db/app?table=ops.locks' --grant-to app`,
  operands: [],
  flags: { drop: { help: 'print what removes it instead' }, ...SCHEMA_FLAGS },

  async run(_, flags) {
    const options = { ...readSchemaFlags(flags), drop: flags.drop ?? false };
    const backend = await backendOf(flags);
    const schema = backend.setup?.schema?.(options).trimEnd();
    if (flags.json) await print([toJson({ backend: backend.name, schema: schema ?? null })]);
    else if (schema) await print([schema]);
    else await say(`the ${backend.name} back end needs no schema`);
  },
});

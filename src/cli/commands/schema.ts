import type { Backend, SchemaOptions } from '../../core/contracts.ts';
import { quote } from '../../util/text.ts';
import { define } from '../command.ts';
import { usage } from '../exit.ts';
import { print, say, toJson } from '../output.ts';
import { readSchemaFlags, SCHEMA_FLAGS } from '../schema-flags.ts';
import { backendOf } from '../target.ts';

export const command = define({
  usage: 'schema [OPTIONS]',
  about: `Prints a script that creates the back end's tables or other resources, for an
administrator or a migration tool. It does not connect.

  holdfast schema --url 'postgres://db/app?table=ops.locks' --grant-to app`,
  operands: [],
  flags: {
    drop: { help: 'print the script that removes it instead' },
    format: { value: 'ORM', help: 'PostgreSQL, MySQL: print models for prisma or drizzle' },
    ...SCHEMA_FLAGS,
  },

  async run(_, flags) {
    const options = { ...readSchemaFlags(flags), drop: flags.drop ?? false };
    const backend = await backendOf(flags);
    const schema = (
      flags.format === undefined ? backend.setup?.schema?.(options) : modelsOf(backend, flags.format, options)
    )?.trimEnd();
    if (flags.json) await print([toJson({ backend: backend.name, schema: schema ?? null })]);
    else if (schema) await print([schema]);
    else await say(`the ${backend.name} back end needs no schema`);
  },
});

function modelsOf(
  { name, setup }: Backend,
  format: string,
  options: SchemaOptions & { drop: boolean },
): string {
  if (format !== 'prisma' && format !== 'drizzle')
    throw usage(`--format takes prisma or drizzle, not ${quote(format)}`);
  if (options.drop || options.grantTo)
    throw usage('--format prints models, which cannot express --drop or --grant-to');
  if (!setup?.models) throw usage(`--format has no models for ${name}: only PostgreSQL and MySQL have them`);
  return setup.models(format);
}

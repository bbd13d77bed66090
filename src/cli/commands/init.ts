import { define } from '../command.ts';
import { print, safe, toJson } from '../output.ts';
import { readSchemaFlags, SCHEMA_FLAGS } from '../schema-flags.ts';
import { backendOf } from '../target.ts';

export const command = define({
  usage: 'init [OPTIONS]',
  about: 'Creates what holdfast schema prints. It is safe to run more than once.',
  operands: [],
  flags: SCHEMA_FLAGS,

  async run(_, flags) {
    const options = readSchemaFlags(flags);
    const backend = await backendOf(flags);
    const steps = (await backend.setup?.init?.(options)) ?? [];
    if (flags.json) await print([toJson({ backend: backend.name, steps })]);
    else await print(steps.length > 0 ? steps.map(safe) : [`The ${backend.name} back end needs no set-up.`]);
  },
});

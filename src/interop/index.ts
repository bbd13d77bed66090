import type { Backend, Setup } from '../core/contracts.ts';
import { invalid, LockError } from '../core/errors.ts';
import { checkFunction, checkOptions } from '../core/options.ts';
import { leaseEngine } from '../engines/lease/index.ts';
import { nearest, quote } from '../util/text.ts';
import { choseLeases, formatFor } from './backends.ts';
import type { BoundFormat, Library } from './format.ts';
import { LIBRARIES } from './libraries/index.ts';
import type { InteropOptions, KeyFunction, LibraryName } from './options.ts';
import { foreignProtocol } from './protocol.ts';
import { translate } from './translate.ts';

export type { InteropOptions, KeyFunction, LibraryName };

/**
 * A back end that takes the same locks as another library, so that the two exclude each other. In place of a
 * library, pass your own function from name to key.
 *
 * @example
 * createLocks(interop('advisory-lock', postgres({ pool })));
 * createLocks(interop((name) => `app.${name}`, mysql({ pool })));
 */
export function interop(
  library: LibraryName | KeyFunction,
  backend: Backend,
  options?: InteropOptions,
): Backend {
  if (typeof backend?.open !== 'function')
    throw invalid(
      "interop() takes a library and then a back end, as in interop('redlock', redis({ client }))",
    );
  const label = typeof library === 'function' ? 'a key function' : library;
  const format = typeof library === 'function' ? ownFormat(library) : findFormat(library, backend);
  const given = checkOptions(options, ['key', ...(format.options ?? [])]);
  const { key } = given;
  if (key !== undefined) checkFunction(key, 'key');
  // `all` orders locks of one name by this, so it has to differ from that of the plain back end.
  const name = `${backend.name} (${typeof library === 'function' ? 'own keys' : library})`;
  return {
    name,
    maxInFlight: backend.maxInFlight,
    setup: foreignSetup(label, format.records ? undefined : backend.setup),
    open(context) {
      if (context.namespace !== '')
        throw invalid(`${label} knows no namespace: leave it out, and put any prefix in the name`);
      const records = format.records?.(context, given);
      const engine = records
        ? leaseEngine(context, () => foreignProtocol(name, records, context.clock))
        : backend.open(context);
      if (!engine.capabilities.has('native'))
        throw invalid(`${label} needs session locks, which this ${backend.name} back end does not take`);
      return translate(engine, format, key ?? format.key, records?.longestLeaseMs);
    },
  };
}

/** A user's own key function gets every mode that the server has. */
function ownFormat(key: KeyFunction): BoundFormat {
  return { key, capabilities: ['shared', 'update', 'intent', 'convert'] };
}

function findFormat(name: string, backend: Backend): BoundFormat {
  const libraries = new Map<string, Library>(Object.entries(LIBRARIES));
  const library = libraries.get(name);
  const format = library && formatFor(library, backend);
  if (format) return format;

  const here = `${backend.name}${choseLeases(backend) ? ' with engine=lease' : ''}`;
  const choices = [...libraries].flatMap(([choice, formats]) =>
    formatFor(formats, backend) ? [choice] : [],
  );
  const guess = library ? undefined : nearest(String(name), choices);
  const fault = library
    ? `${name} has no locks on ${here}, only on ${Object.keys(library).join(', ')}`
    : `unknown interop library ${quote(name)}${guess ? ` (did you mean "${guess}"?)` : ''}`;
  throw invalid(
    choices.length > 0
      ? `${fault}; the choices on ${here} are ${choices.join(', ')}`
      : `${fault}; there are no choices on ${here}, and elsewhere they are ${[...libraries.keys()].join(', ')}`,
  );
}

/** Refuses to create anything: a table made under a mistyped name would exclude nobody. */
function foreignSetup(label: string, setup: Setup | undefined): Setup {
  const refuse = (): never => {
    throw new LockError(
      'UNSUPPORTED',
      `holdfast makes nothing for ${label}: use the other program's own set-up`,
    );
  };
  return { ...setup, schema: refuse, models: refuse, init: async () => refuse() };
}

import { MANIFEST } from './backends/manifest.ts';
import type { Backend } from './core/contracts.ts';
import { invalid } from './core/errors.ts';
import { suggest } from './core/options.ts';
import type { Options } from './core/types.ts';
import type { LibraryName } from './interop/index.ts';
import type { StoreDefinition } from './kit/store/define.ts';
import { type Address, formatUrl, parseUrl, takeParams } from './kit/url.ts';
import { Locks } from './locks.ts';
import { quote } from './util/text.ts';

/** The options of `connect`. */
export interface ConnectOptions extends Options {
  /** Your own back ends, from `defineStore`. Their URL schemes take precedence over the built-in ones. */
  backends?: readonly StoreDefinition[];
}

export async function backendByUrl(
  url: string | undefined,
  backends: readonly StoreDefinition[] = [],
): Promise<Backend> {
  const { ours, rest } = takeParams(parseUrl(url), ['interop']);
  const { scheme } = rest;
  if (ours.interop !== undefined) return interopAt(ours.interop, rest, backends);
  const hasScheme = ({ schemes }: { schemes: readonly string[] }): boolean => schemes.includes(scheme);
  const factory = backends.find(hasScheme) ?? (await MANIFEST.find(hasScheme)?.load());
  if (factory && url) return factory({ url });
  const choices = [...backends, ...MANIFEST].flatMap(({ schemes }) => schemes.slice(0, 4));
  throw invalid(`unknown URL scheme ${quote(scheme)}; ${suggest(scheme, choices)}`);
}

async function interopAt(
  library: string,
  address: Address,
  backends: readonly StoreDefinition[],
): Promise<Backend> {
  const { ours, rest } = takeParams(address, ['sortValue', 'ttl']);
  const backend = await backendByUrl(formatUrl(rest), backends);
  const { interop } = await import('./interop/index.ts');
  return interop(library as LibraryName, backend, ours);
}

/**
 * Connects to the back end that the URL's scheme names, such as `postgres://`, `redis://`, `file:` or `memory:`, and
 * returns a `Locks` to share across the process. Rejects if it cannot connect.
 *
 * An empty or undefined URL is `INVALID`, so that an unset variable cannot silently become a local lock.
 */
export async function connect(url: string | undefined, options?: ConnectOptions): Promise<Locks> {
  const { backends, rest } = takeBackends(options);
  const locks = new Locks(await backendByUrl(url, backends), rest);
  try {
    await locks.ready();
    return locks;
  } catch (error) {
    await locks.close();
    throw error;
  }
}

function takeBackends(options: ConnectOptions | undefined): {
  backends: readonly StoreDefinition[];
  rest: Options | undefined;
} {
  if (!Object.hasOwn(Object(options), 'backends')) return { backends: [], rest: options };
  const { backends = [], ...rest } = options as ConnectOptions;
  const isDefinition = (each: StoreDefinition): boolean =>
    typeof each === 'function' && Array.isArray(each.schemes);
  if (Array.isArray(backends) && backends.every(isDefinition)) return { backends, rest };
  throw invalid('backends must be an array of what defineStore() returns');
}

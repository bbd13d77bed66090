import type { Backend } from './core/contracts.ts';
import { invalid } from './core/errors.ts';
import { suggest } from './core/options.ts';
import { quote } from './core/text.ts';
import type { Options } from './core/types.ts';
import { type Address, formatUrl, parseUrl, takeParams } from './core/url.ts';
import type { LibraryName } from './interop/index.ts';
import { Locks } from './locks.ts';

type Factory = (options: { url: string }) => Backend;

/** Each back end is loaded only when its scheme is asked for. */
const BACKENDS: readonly (readonly [schemes: string[], load: () => Promise<Factory>])[] = [
  [['file'], async () => (await import('./backends/file/index.ts')).file],
  [['memory'], async () => (await import('./backends/memory/index.ts')).memory],
  [['postgres'], async () => (await import('./backends/postgres/index.ts')).postgres],
  [['mysql', 'mariadb'], async () => (await import('./backends/mysql/index.ts')).mysql],
  [['sqlserver'], async () => (await import('./backends/sqlserver/index.ts')).sqlserver],
  [['oracle'], async () => (await import('./backends/oracle/index.ts')).oracle],
  [
    ['redis', 'rediss', 'valkey', 'valkeys'].flatMap((base) =>
      ['', '+cluster', '+sentinel', '+quorum'].map((kind) => base + kind),
    ),
    async () => (await import('./backends/redis/index.ts')).redis,
  ],
  [['mongodb', 'mongodb+srv'], async () => (await import('./backends/mongodb/index.ts')).mongodb],
  [['dynamodb'], async () => (await import('./backends/dynamodb/index.ts')).dynamodb],
  [['azblob'], async () => (await import('./backends/azblob/index.ts')).azblob],
  [['etcd', 'etcds'], async () => (await import('./backends/etcd/index.ts')).etcd],
  [['zookeeper'], async () => (await import('./backends/zookeeper/index.ts')).zookeeper],
];

export async function backendByUrl(url: string | undefined): Promise<Backend> {
  const { ours, rest } = takeParams(parseUrl(url), ['interop']);
  const { scheme } = rest;
  if (ours.interop !== undefined) return interopAt(ours.interop, rest);
  const load = BACKENDS.find(([schemes]) => schemes.includes(scheme))?.[1];
  if (load && url) return (await load())({ url });
  const choices = BACKENDS.flatMap(([schemes]) => schemes.slice(0, 4));
  throw invalid(`unknown URL scheme ${quote(scheme)}; ${suggest(scheme, choices)}`);
}

async function interopAt(library: string, address: Address): Promise<Backend> {
  const { ours, rest } = takeParams(address, ['sortValue', 'ttl']);
  const backend = await backendByUrl(formatUrl(rest));
  const { interop } = await import('./interop/index.ts');
  return interop(library as LibraryName, backend, ours);
}

/**
 * Locks on the back end that the URL's scheme names. It connects at once, so that a wrong URL fails here.
 * An empty or undefined URL is `INVALID`: an unset variable must not become a lock on one machine.
 */
export async function connect(url: string | undefined, options?: Options): Promise<Locks> {
  const locks = new Locks(await backendByUrl(url), options);
  try {
    await locks.ready();
    return locks;
  } catch (error) {
    await locks.close();
    throw error;
  }
}

import { readFileSync } from 'node:fs';
import { Cluster, Redis } from 'ioredis';
import { Cluster as Cluster5, Redis as Redis5 } from 'ioredis5';
import { createClient, createCluster, createSentinel } from 'redis';
import { redis } from '../../../src/backends/redis/index.ts';
import { connect, createLocks, type Locks, type Options } from '../../../src/index.ts';
import { parseUrl } from '../../../src/kit/url.ts';

export const WAYS = ['driver=ioredis', 'driver=redis', 'client=ioredis', 'client=ioredis5', 'client=redis'];

const ignore = () => {};

/** A client as a user would make it, with the driver's defaults. The URL's `client` names the driver. */
export async function openClient(url: string) {
  const { scheme, hosts, path, params, password } = parseUrl(url);
  const [kind = 'single'] = scheme.split('+').slice(1);
  const [keyPrefix, caFile, sentinelPassword] = ['keyPrefix', 'cacert', 'sentinelPassword'].map((name) =>
    params.get(name),
  );
  const tls = caFile === undefined ? undefined : { ca: readFileSync(caFile) };
  const name = path.slice(1);
  if (params.get('client') === 'redis') {
    const socket = tls && { ...tls, tls: true };
    const create = {
      single: () => createClient({ socket: { ...hosts[0], ...socket }, password, keyPrefix }),
      cluster: () =>
        createCluster({
          rootNodes: hosts.map((socket) => ({ socket })),
          defaults: { socket, password },
          keyPrefix,
        }),
      sentinel: () =>
        createSentinel({
          sentinelRootNodes: hosts,
          name,
          keyPrefix,
          nodeClientOptions: { socket, password },
          sentinelClientOptions: { socket, password: sentinelPassword },
        }),
    };
    const client = await create[kind]().on('error', ignore).connect();
    return { client, close: () => client.destroy() };
  }
  const [One, Many] = params.get('client') === 'ioredis5' ? [Redis5, Cluster5] : [Redis, Cluster];
  const sentinelLogin = { sentinelPassword, sentinelTLS: tls, enableTLSForSentinelMode: tls !== undefined };
  const create = {
    single: () => new One({ ...hosts[0], password, tls, keyPrefix, disconnectTimeout: 0 }),
    cluster: () => new Many([...hosts], { keyPrefix, redisOptions: { password, tls } }),
    sentinel: () => new One({ sentinels: [...hosts], name, password, tls, keyPrefix, ...sentinelLogin }),
  };
  const client = create[kind]().on('error', ignore);
  return { client, close: () => client.disconnect() };
}

/** For the conformance suite. */
export async function backend(url: string) {
  const { client, close } = await openClient(url);
  return { backend: redis({ client, replicas: Number(parseUrl(url).params.get('replicas') ?? 0) }), close };
}

/** Opens `url` in every way: through each driver, by URL and as the user's own client. Each gets its own namespace. */
export async function openEveryWay(url: string, options?: Options, ways = WAYS) {
  const closers: (() => unknown)[] = [];
  const open = async (way: string): Promise<[string, Locks]> => {
    const full = `${url}${url.includes('?') ? '&' : '?'}${way}`;
    const settings = { ...options, namespace: way };
    if (way.startsWith('driver=')) return [way, await connect(full, settings)];
    const opened = await backend(full);
    closers.push(opened.close);
    return [way, createLocks(opened.backend, settings)];
  };
  const all = await Promise.all(ways.map(open));
  return {
    count: all.length,
    /** Runs `task` for each way at once. A failure names the way. */
    each: <T>(task: (locks: Locks, index: number) => Promise<T>): Promise<T[]> =>
      Promise.all(
        all.map(([way, locks], index) =>
          task(locks, index).catch((cause) => Promise.reject(new Error(`with ${way}`, { cause }))),
        ),
      ),
    async [Symbol.asyncDispose]() {
      await Promise.all(all.map(([, locks]) => locks.close()));
      await Promise.all(closers.map((close) => close()));
    },
  };
}

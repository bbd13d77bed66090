import { Cluster, Redis } from 'ioredis';
import { Cluster as Cluster5, Redis as Redis5 } from 'ioredis5';
import { createClient, createCluster, createSentinel } from 'redis';
import { redis } from '../../../src/backends/redis/index.ts';
import { parseUrl } from '../../../src/kit/url.ts';

const ignore = () => {};

/** A client as a user would make it, with the driver's defaults. The URL's `client` names the driver. */
export async function openClient(url: string) {
  const { scheme, hosts, path, params } = parseUrl(url);
  const [kind = 'single'] = scheme.split('+').slice(1);
  const keyPrefix = params.get('keyPrefix');
  const name = path.slice(1);
  if (params.get('client') === 'redis') {
    const create = {
      single: () => createClient({ socket: hosts[0], keyPrefix }),
      cluster: () => createCluster({ rootNodes: hosts.map((socket) => ({ socket })), keyPrefix }),
      sentinel: () => createSentinel({ sentinelRootNodes: hosts, name, keyPrefix }),
    };
    const client = await create[kind]().on('error', ignore).connect();
    return { client, close: () => client.destroy() };
  }
  const [One, Many] = params.get('client') === 'ioredis5' ? [Redis5, Cluster5] : [Redis, Cluster];
  const create = {
    single: () => new One({ ...hosts[0], keyPrefix, disconnectTimeout: 0 }),
    cluster: () => new Many([...hosts], { keyPrefix }),
    sentinel: () => new One({ sentinels: [...hosts], name, keyPrefix }),
  };
  const client = create[kind]().on('error', ignore);
  return { client, close: () => client.disconnect() };
}

/** For the conformance suite. */
export async function backend(url: string) {
  const { client, close } = await openClient(url);
  return { backend: redis({ client, replicas: Number(parseUrl(url).params.get('replicas') ?? 0) }), close };
}

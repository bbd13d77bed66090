import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Redis as Client } from 'ioredis';
import { freePort, HOST } from './ports.ts';
import { tempFolder, until } from './process.ts';
import { program } from './programs.ts';
import { group, Server } from './server.ts';
import { certificates } from './tls.ts';

export interface RedisOptions {
  /** Further arguments. Nothing survives a restart without `['--appendonly', 'yes']`. */
  args?: string[];
  password?: string;
  /** Accept only TLS connections, under the authority of `certificates()`. */
  tls?: boolean;
  replicaOf?: { port: number };
}

export type Redis = Awaited<ReturnType<typeof launch>>;

export const startRedis = (options: RedisOptions = {}) => launch('redis', options);
export const startValkey = (options: RedisOptions = {}) => launch('valkey', options);

type GroupOptions = Pick<RedisOptions, 'args' | 'password' | 'tls'>;

/** Three primaries that share the slots. */
export async function startRedisCluster({ args = [], password, tls }: GroupOptions = {}) {
  const startNode = async () => {
    const bus = await freePort();
    const config = [
      '--cluster-enabled',
      'yes',
      '--cluster-port',
      `${bus}`,
      ...(tls ? ['--tls-cluster', 'yes'] : []),
    ];
    return Object.assign(await startRedis({ password, tls, args: [...config, ...args] }), { bus });
  };
  const nodes = await Promise.all([1, 2, 3].map(startNode));
  const firstSlot = (index: number) => Math.round((index * 16384) / nodes.length);
  for (const [index, node] of nodes.entries()) {
    await node.command('CLUSTER', 'ADDSLOTSRANGE', firstSlot(index), firstSlot(index + 1) - 1);
    await node.command('CLUSTER', 'SET-CONFIG-EPOCH', index + 1);
  }
  for (const [index, node] of nodes.entries()) {
    const next = nodes[(index + 1) % nodes.length];
    await node.command('CLUSTER', 'MEET', HOST, next.port, next.bus);
  }
  for (const node of nodes) {
    await until('the cluster', async () =>
      /cluster_state:ok/.test(`${await node.command('CLUSTER', 'INFO')}`),
    );
  }

  /** Starts a replica of `primary`, and returns it once every node knows of it. It stops with the Cluster. */
  async function addReplica(primary: Redis) {
    const others = [...nodes];
    const replica = await startNode();
    nodes.push(replica);
    for (const node of others) await replica.command('CLUSTER', 'MEET', HOST, node.port, node.bus);
    const id = `${await primary.command('CLUSTER', 'MYID')}`;
    await until('the replica to join', () => replica.command('CLUSTER', 'REPLICATE', id));
    await until('the replica to catch up', () => isInSync(replica));
    for (const node of others) {
      await until('the news', async () =>
        `${await node.command('CLUSTER', 'NODES')}`.includes(`slave ${id}`),
      );
    }
    return replica;
  }

  const url = `${scheme(tls)}+cluster://${login(password)}${nodes.map(address).join(',')}`;
  return { ...group(url, nodes), addReplica };
}

/** A primary, its replica, and one Sentinel that fails over after a second of silence. */
export async function startRedisSentinel(options: GroupOptions & { sentinelPassword?: string } = {}) {
  const { args, password, tls, sentinelPassword } = options;
  const name = 'holdfast';
  const primary = await startRedis({ args, password, tls });
  const replica = await startRedis({ args, password, tls, replicaOf: primary });
  const sentinel = await launch('redis', { tls, password: sentinelPassword }, [
    `sentinel monitor ${name} ${HOST} ${primary.port} 1`,
    `sentinel down-after-milliseconds ${name} 1000`,
    `sentinel failover-timeout ${name} 3000`,
    password === undefined ? '' : `sentinel auth-pass ${name} ${JSON.stringify(password)}`,
  ]);
  await until('Sentinel to meet the replica', async () =>
    /master-link-status,ok/.test(`${await sentinel.command('SENTINEL', 'REPLICAS', name)}`),
  );

  /** The server that Sentinel now names as the primary. */
  async function currentPrimary() {
    const [, port] = (await sentinel.command('SENTINEL', 'GET-MASTER-ADDR-BY-NAME', name)) as string[];
    return Number(port) === primary.port ? primary : replica;
  }

  /** Crashes the primary, and returns its successor once Sentinel has promoted it. */
  async function failover() {
    const old = await currentPrimary();
    await old.kill();
    await until('the failover', async () => (await currentPrimary()) !== old);
    return currentPrimary();
  }

  const url = `${scheme(tls)}+sentinel://${login(password)}${address(sentinel)}/${name}`;
  return {
    ...group(url, [primary, replica, sentinel]),
    name,
    primary,
    replica,
    sentinel,
    currentPrimary,
    failover,
  };
}

const scheme = (tls: unknown) => (tls ? 'rediss' : 'redis');
const isInSync = async (replica: { command(...args: string[]): Promise<unknown> }) =>
  /master_link_status:up/.test(`${await replica.command('INFO', 'replication')}`);
const address = ({ port }: { port: number }) => `${HOST}:${port}`;
const login = (password?: string) => (password === undefined ? '' : `:${encodeURIComponent(password)}@`);

async function launch(name: 'redis' | 'valkey', options: RedisOptions, sentinelConfig?: string[]) {
  const { password, replicaOf } = options;
  const folder = tempFolder(name);
  const port = await freePort();
  const tls = options.tls ? await certificates() : undefined;

  // In a file, since Sentinel rewrites it to make a change of role outlast a restart.
  const config = [`bind ${HOST}`, `port ${tls ? 0 : port}`];
  config.push(...(sentinelConfig ?? ['save ""', 'repl-diskless-sync-delay 0']));
  if (password !== undefined) {
    config.push(`requirepass ${JSON.stringify(password)}`);
    if (!sentinelConfig) config.push(`masterauth ${JSON.stringify(password)}`);
  }
  if (replicaOf) config.push(`replicaof ${HOST} ${replicaOf.port}`);
  if (tls) {
    config.push(`tls-port ${port}`, 'tls-auth-clients optional', 'tls-replication yes');
    config.push(
      `tls-ca-cert-file "${tls.caFile}"`,
      `tls-cert-file "${tls.certFile}"`,
      `tls-key-file "${tls.keyFile}"`,
    );
  }
  writeFileSync(join(folder, 'redis.conf'), `${config.join('\n')}\n`);

  /** Sends one command on a connection of its own. */
  async function command(verb: string, ...args: (string | number)[]): Promise<unknown> {
    const client = new Client(port, HOST, {
      password,
      tls: tls && { ca: tls.ca },
      protocol: 2,
      enableReadyCheck: false,
      retryStrategy: null,
      commandTimeout: 10_000,
      disconnectTimeout: 0,
    });
    client.on('error', () => {});
    return client.call(verb, ...args).finally(() => client.disconnect());
  }

  const server = await new Server({
    url: `${scheme(tls)}://${login(password)}${address({ port })}`,
    port,
    folder,
    command: [await program(name), 'redis.conf', ...(sentinelConfig ? ['--sentinel'] : (options.args ?? []))],
    ready: () => command('PING'),
  }).start();
  if (replicaOf) await until('the replica', () => isInSync({ command }));
  return Object.assign(server, { command });
}

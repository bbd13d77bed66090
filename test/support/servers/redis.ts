import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Redis as Client } from 'ioredis';
import { freePort, freePorts, HOST } from './ports.ts';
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

/** Three primaries that share the slots. */
export async function startRedisCluster({
  args = [],
  password,
}: Pick<RedisOptions, 'args' | 'password'> = {}) {
  const busPorts = await freePorts(3);
  const nodes = await Promise.all(
    busPorts.map((bus) =>
      startRedis({ password, args: ['--cluster-enabled', 'yes', '--cluster-port', `${bus}`, ...args] }),
    ),
  );
  const firstSlot = (index: number) => Math.round((index * 16384) / nodes.length);
  for (const [index, node] of nodes.entries()) {
    await node.command('CLUSTER', 'ADDSLOTSRANGE', firstSlot(index), firstSlot(index + 1) - 1);
    await node.command('CLUSTER', 'SET-CONFIG-EPOCH', index + 1);
  }
  for (const [index, node] of nodes.entries()) {
    const next = (index + 1) % nodes.length;
    await node.command('CLUSTER', 'MEET', HOST, nodes[next].port, busPorts[next]);
  }
  for (const node of nodes) {
    await until('the cluster', async () =>
      /cluster_state:ok/.test(`${await node.command('CLUSTER', 'INFO')}`),
    );
  }
  return group(`redis+cluster://${login(password)}${nodes.map(address).join(',')}`, nodes);
}

/** A primary, its replica, and one Sentinel that fails over after a second of silence. */
export async function startRedisSentinel({ args, password }: Pick<RedisOptions, 'args' | 'password'> = {}) {
  const name = 'holdfast';
  const primary = await startRedis({ args, password });
  const replica = await startRedis({ args, password, replicaOf: primary });
  const sentinel = await launch('redis', {}, [
    `sentinel monitor ${name} ${HOST} ${primary.port} 1`,
    `sentinel down-after-milliseconds ${name} 1000`,
    `sentinel failover-timeout ${name} 3000`,
    password === undefined ? '' : `sentinel auth-pass ${name} ${JSON.stringify(password)}`,
  ]);
  await until('Sentinel to meet the replica', async () =>
    /master-link-status,ok/.test(`${await sentinel.command('SENTINEL', 'REPLICAS', name)}`),
  );

  /** The server that Sentinel now gives out as the primary. */
  async function currentPrimary() {
    const [, port] = (await sentinel.command('SENTINEL', 'GET-MASTER-ADDR-BY-NAME', name)) as string[];
    return Number(port) === primary.port ? primary : replica;
  }

  /** Crashes the primary, and gives its successor once Sentinel has promoted it. */
  async function failover() {
    const old = await currentPrimary();
    await old.kill();
    await until('the failover', async () => (await currentPrimary()) !== old);
    return currentPrimary();
  }

  const url = `redis+sentinel://${login(password)}${address(sentinel)}/${name}`;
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
    config.push(`requirepass ${JSON.stringify(password)}`, `masterauth ${JSON.stringify(password)}`);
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
    url: `${tls ? 'rediss' : 'redis'}://${login(password)}${address({ port })}`,
    port,
    folder,
    command: [await program(name), 'redis.conf', ...(sentinelConfig ? ['--sentinel'] : (options.args ?? []))],
    ready: () => command('PING'),
  }).start();
  if (replicaOf) {
    await until('the replica', async () =>
      /master_link_status:up/.test(`${await command('INFO', 'replication')}`),
    );
  }
  return Object.assign(server, { command });
}

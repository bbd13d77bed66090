// The set-ups in which a Redis replica gets promoted: under Sentinel, and in a Cluster.
import { setTimeout as sleep } from 'node:timers/promises';
import { keysOn } from '../../backends/redis/subject.ts';
import { HOST } from '../../support/servers/ports.ts';
import { until } from '../../support/servers/process.ts';
import { type Redis, startRedisCluster, startRedisSentinel } from '../../support/servers/redis.ts';
import type { Target } from './targets.ts';

/** How the servers of a set-up fail over. `chance` is from 0 to 1. */
export interface Failovers {
  /** Resolves once every replica has caught up and could be promoted. */
  ready(): Promise<unknown>;
  /** An operator asks for it, and the old primary keeps running. */
  planned(chance: number): Promise<unknown>;
  /** A primary crashes, and is restarted once its replica has been promoted. */
  unplanned(chance: number): Promise<unknown>;
  /** The kinds that the docs allow to forget a grant. */
  lossy: ('planned' | 'unplanned')[];
}

/** A server that crashes must keep what it acknowledged, or no promise holds. */
export const DURABLE = ['--appendonly', 'yes', '--appendfsync', 'always'];

/** Clients leave the old primary in "about a second", say the docs. The rest is for a busy machine. */
const TIME_TO_LEAVE_MS = 3000;
/** So long that a busy machine cannot cause a failover which the history does not show. */
const SENTINEL_TIMEOUT_MS = 60_000;
/** A longer one would also slow planned failovers: a Cluster votes on a primary once in two of these. */
const CLUSTER_TIMEOUT_MS = 5000;
/** The timeout of either, while a primary is down on purpose. */
const SHORT_TIMEOUT_MS = 1000;
/** A failover that forgets a grant may forget a stored value too, so the recipes promise nothing across it. */
const LOCKS_ONLY = ['shared', 'update', 'semaphore', 'fence'];

const replication = async (node: Redis) => `${await node.command('INFO', 'replication')}`;
const isPrimary = async (node: Redis) => /role:master/.test(await replication(node));
const isReplicated = async (node: Redis) =>
  /state=online|master_link_status:up/.test(await replication(node));
const allOf = async (nodes: Redis[], test: (node: Redis) => Promise<boolean>) =>
  (await Promise.all(nodes.map(test))).every(Boolean);

/** With `isConfirmed`, the URL has `replicas=1`, and no failover may forget a grant. */
const withReplicas = (url: string, isConfirmed: boolean) =>
  isConfirmed ? { url: `${url}?replicas=1` } : { url, only: LOCKS_ONLY };

export const sentinel = (isConfirmed: boolean) => async (): Promise<Target> => {
  const { url, nodes, name, sentinel, primary, replica, currentPrimary } = await startRedisSentinel({
    args: DURABLE,
  });
  const setTimeoutMs = (ms: number) =>
    sentinel.command('SENTINEL', 'SET', name, 'down-after-milliseconds', ms);
  await setTimeoutMs(SENTINEL_TIMEOUT_MS);
  const switches = () => sentinel.log().split('+switch-master').length;

  const ready = () =>
    until('the replica', async () => {
      const seen = `${await sentinel.command('SENTINEL', 'REPLICAS', name)}`;
      return /flags,slave,.*master-link-status,ok/.test(seen) && allOf([primary, replica], isReplicated);
    });

  async function failOver(begin: (old: Redis) => Promise<unknown>) {
    const [old, before] = [await currentPrimary(), switches()];
    await begin(old);
    await until('the failover', () => switches() > before);
    await setTimeoutMs(SENTINEL_TIMEOUT_MS);
    await old.start();
    await sleep(TIME_TO_LEAVE_MS);
    if (!isConfirmed) return;
    // Sentinel takes ten seconds to demote the old primary, and until then no replica confirms anything.
    await old.command('REPLICAOF', HOST, (await currentPrimary()).port);
    await until('the old primary', () => allOf([primary, replica], isReplicated));
  }

  return {
    ...withReplicas(url, isConfirmed),
    servers: nodes,
    victim: (chance) => nodes[Math.floor(chance * nodes.length)],
    failovers: {
      ready,
      planned: () => failOver(() => until('Sentinel', () => sentinel.command('SENTINEL', 'FAILOVER', name))),
      unplanned: () => failOver((old) => old.kill().then(() => setTimeoutMs(SHORT_TIMEOUT_MS))),
      lossy: isConfirmed ? [] : ['planned', 'unplanned'],
    },
    // Release 1 stays on the old primary after a planned failover, and grants locks there unless a replica must confirm.
    release1: isConfirmed ? undefined : 'faulty',
    remains: async () => keysOn([await currentPrimary()]),
  };
};

export const cluster = (isConfirmed: boolean) => async (): Promise<Target> => {
  const settings = {
    'cluster-node-timeout': CLUSTER_TIMEOUT_MS,
    'cluster-replica-validity-factor': 0,
    'cluster-allow-replica-migration': 'no',
    'repl-ping-replica-period': 1,
  };
  const args = [...DURABLE, ...Object.entries(settings).flatMap(([key, value]) => [`--${key}`, `${value}`])];
  const { url, nodes, addReplica } = await startRedisCluster({ args });
  const shards: Redis[][] = [];
  for (const primary of [...nodes]) shards.push([primary, await addReplica(primary)]);

  const primaryFirst = async (shard: Redis[]) => ((await isPrimary(shard[0])) ? shard : shard.toReversed());
  const shardAt = (chance: number) => primaryFirst(shards[Math.floor(chance * shards.length)]);
  const setTimeoutMs = (ms: number) =>
    Promise.all(
      nodes.map((node) => node.running && node.command('CONFIG', 'SET', 'cluster-node-timeout', ms)),
    );
  const isWhole = async (node: Redis) => {
    const [state, peers] = [
      await node.command('CLUSTER', 'INFO'),
      `${await node.command('CLUSTER', 'NODES')}`,
    ];
    const replicas = peers.match(/slave/g)?.length;
    return /cluster_state:ok/.test(`${state}`) && !/fail/.test(peers) && replicas === shards.length;
  };
  const ready = () =>
    until('the Cluster', async () => (await allOf(nodes, isWhole)) && allOf(nodes, isReplicated));

  return {
    ...withReplicas(url, isConfirmed),
    servers: nodes,
    failovers: {
      ready,
      async planned(chance) {
        const [, replica] = await shardAt(chance);
        // An attempt that has not won its election in five seconds is dropped.
        await until('the failover', async () => {
          if (await isPrimary(replica)) return true;
          await replica.command('CLUSTER', 'FAILOVER');
          return until('the vote', () => isPrimary(replica), AbortSignal.timeout(6000));
        });
        await ready();
      },
      async unplanned(chance) {
        const [primary, replica] = await shardAt(chance);
        await primary.kill();
        await setTimeoutMs(SHORT_TIMEOUT_MS);
        await until('the failover', () => isPrimary(replica));
        await setTimeoutMs(CLUSTER_TIMEOUT_MS);
        await primary.start();
        await ready();
      },
      // In a planned one, the primary pauses its clients until the replica has everything.
      lossy: isConfirmed ? [] : ['unplanned'],
    },
    remains: async () =>
      keysOn(await Promise.all(shards.map(async (shard) => (await primaryFirst(shard))[0]))),
  };
};

import { LockError } from '../../../core/errors.ts';
import { checkPrivateMembers } from '../../../kit/driver.ts';
import { PROBE_KEY } from '../keys.ts';
import type { Ioredis } from './ioredis.ts';
import type { NodeRedis } from './node-redis.ts';

interface IoredisInternals {
  readonly stream: { unref(): void };
  readonly condition?: { readonly select?: number } | null;
}

interface NodeRedisInternals {
  readonly _keyPrefix?: unknown;
  _execute(isReadonly: false, work: (node: NodeRedis) => Promise<NodeRedis>): Promise<NodeRedis>;
}

/** The error for a driver that predates what holdfast needs of it. */
export function tooOld(driver: 'ioredis' | 'redis'): LockError {
  const message = `this version of ${driver} is too old: holdfast needs ${driver} 5 or later (npm install ${driver}@latest)`;
  return new LockError('UNSUPPORTED', message);
}

/** ioredis publishes no version. `isCluster` came with version 5, which dropped the other member. */
export function checkIoredisVersion(client: Ioredis): void {
  if (typeof client.isCluster !== 'boolean' || '_addedScriptHashes' in client) throw tooOld('ioredis');
}

/** Lets the process exit while this connected client is idle. */
export function unrefIoredis(client: Ioredis): void {
  checkPrivateMembers('ioredis', client, { 'stream.unref': 'function' });
  (client as unknown as IoredisInternals).stream.unref();
}

/** The database that an ioredis client is using, which `select()` may have changed since it was made. */
export function selectedDatabase(client: Ioredis): number | undefined {
  if (client.status === 'wait') return client.options.db;
  checkPrivateMembers('ioredis', client, { 'condition.select': 'number' });
  return (client as unknown as IoredisInternals).condition?.select;
}

/**
 * The `keyPrefix` of a node-redis client, which `sendCommand` does not apply. A wrong answer would put the locks
 * under other keys, so where the private getter is missing, the server is asked what key it receives.
 */
export async function nodeRedisPrefix(client: NodeRedis): Promise<string> {
  if ('_keyPrefix' in client) return String(internals(client)._keyPrefix ?? '');
  const received = String(await client.eval('return KEYS[1]', { keys: [PROBE_KEY] }));
  return received.slice(0, -PROBE_KEY.length);
}

export function checkNodeRedisSentinel(client: NodeRedis): void {
  checkPrivateMembers('redis', client, { _execute: 'function' });
}

/** The client through which a node-redis Sentinel client reaches its present primary. */
export function primaryOfSentinel(sentinel: NodeRedis): Promise<NodeRedis> {
  return internals(sentinel)._execute(false, async (node) => node);
}

function internals(client: NodeRedis): NodeRedisInternals {
  return client as unknown as NodeRedisInternals;
}

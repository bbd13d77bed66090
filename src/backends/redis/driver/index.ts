import { invalid } from '../../../core/errors.ts';
import { suggest } from '../../../core/options.ts';
import { loadDriver } from '../../../kit/driver.ts';
import { LazyClient } from '../../../kit/lazy-client.ts';
import { type Address, formatHost, takeParams } from '../../../kit/url.ts';
import type { Clock } from '../../../util/clock.ts';
import { quote } from '../../../util/text.ts';
import type { Client, OwnClient, Target } from './client.ts';
import { type Connection, ownConnector, userConnector } from './connection.ts';
import { createIoredis, type Ioredis, type IoredisModule, wrapIoredis } from './ioredis.ts';
import { createNodeRedis, type NodeRedis, type NodeRedisModule, wrapNodeRedis } from './node-redis.ts';
import { readTargets } from './url.ts';

const DRIVERS = ['ioredis', 'redis'];

/** A server, a Cluster or a set of Sentinels that has been checked, but not yet connected to. */
export interface Endpoint {
  /** For messages. */
  readonly label: string;
  /** With `alone`, a user's client is duplicated, so that commands which block hold up nothing of theirs. */
  open(clock: Clock, alone?: boolean): Connection;
}

export interface RedisAccess {
  /** More than one for a quorum. */
  readonly endpoints: readonly Endpoint[];
  readonly replicas: number;
}

/** One endpoint, or one for each server of a quorum. */
export function endpointsAt(address: Address): Endpoint[] {
  const { ours, rest } = takeParams(address, ['driver']);
  const drivers = DRIVERS.filter((name) => name === (ours.driver ?? name));
  if (drivers.length === 0)
    throw invalid(`unknown driver ${quote(ours.driver)}; ${suggest(ours.driver, DRIVERS)}`);
  return readTargets(rest).map((target) => ({
    label: target.hosts.map(formatHost).join(','),
    open: (clock) =>
      new LazyClient(
        ownConnector(() => createClient(drivers, target)),
        clock,
      ),
  }));
}

export function endpointOf(given: unknown, label: string): Endpoint {
  const client = wrap(given, label);
  return {
    label,
    open: (clock, alone) =>
      new LazyClient(alone ? ownConnector(() => client.duplicate()) : userConnector(client), clock),
  };
}

async function createClient(drivers: readonly string[], target: Target): Promise<OwnClient> {
  const driver = await loadDriver<IoredisModule | NodeRedisModule>('redis', ...drivers);
  return 'createCluster' in driver ? createNodeRedis(driver, target) : createIoredis(driver, target);
}

function wrap(client: unknown, label: string): Client {
  const has = (method: string): boolean => typeof Object(client)[method] === 'function';
  if (has('duplicate') && has('defineCommand')) return wrapIoredis(client as Ioredis);
  if (has('duplicate') && has('destroy')) return wrapNodeRedis(client as NodeRedis);
  const hint = has('then') ? '; await it first' : '';
  throw invalid(
    `${label} must be a client, Cluster or Sentinel of ioredis or redis (5 or later), not ${quote(client)}${hint}`,
  );
}

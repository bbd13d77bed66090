import type { Backend } from '../../core/contracts.ts';
import { invalid } from '../../core/errors.ts';
import { type Inbox, leaseEngine, QuorumProtocol } from '../../engines/lease/index.ts';
import { readConfig } from '../../kit/config.ts';
import { quote } from '../../util/text.ts';
import { setupOf } from './admin.ts';
import {
  connectionTo,
  type Endpoint,
  endpointOfClient,
  endpointOfSend,
  endpointOfTarget,
  REDIS_ACCESS,
  type RedisAccess,
} from './endpoint.ts';
import { RedisProtocol } from './protocol.ts';
import { type RedisConfig, SPEC } from './settings.ts';
import { readTargets } from './target.ts';

/** A `Redis` or `Cluster` of ioredis, or a connected client, Cluster or Sentinel of the `redis` package. */
export interface RedisClient {
  duplicate(...overrides: never[]): unknown;
  sendCommand(...args: never[]): unknown;
}

/** How to reach Redis or Valkey. Pass one of `url`, `client`, `clients` and `send`. */
export interface RedisOptions {
  /** `redis://`, `rediss://` or `valkey://`, each also with `+cluster`, `+sentinel` or `+quorum`; or `redis+unix://`. */
  url?: string;
  /** Your own client, which is never closed. To wait for a lock, holdfast opens one duplicate of it for pub/sub. */
  client?: RedisClient;
  /** Clients of three or more independent servers. A lock is held while a majority hold it (Redlock). */
  clients?: readonly RedisClient[];
  /** An adapter for any other client: it sends one command without retrying, and returns the reply. Waiters poll. */
  send?: (args: string[]) => Promise<unknown>;
  /** A prefix for every key. With `client`, set it on the client instead. */
  keyPrefix?: string;
  /** How many replicas must confirm a grant or a renewal before it counts. Default: 0. */
  replicas?: number;
}

const SMALLEST_QUORUM = 3;
/** Enough to keep the server busy at a round trip of 20 ms, and few enough that a renewal behind them waits about 0.1 s. */
const MAX_IN_FLIGHT = 2048;

/** Returns the Redis and Valkey back end. Locks are leases, and waiters are served in order. */
export function redis(options: RedisOptions): Backend {
  const config = readConfig(SPEC, options);
  const { replicas } = config.settings;
  const endpoints = endpointsOf(config);
  const access: RedisAccess = { endpoints, replicas };
  return {
    name: 'redis',
    maxInFlight: MAX_IN_FLIGHT,
    options: config.options,
    access: REDIS_ACCESS.wrap(access),
    open(context) {
      const openServers = (inbox: Inbox): RedisProtocol[] =>
        endpoints.map((one) => new RedisProtocol(context, inbox, connectionTo(one, context.clock), replicas));
      return endpoints.length > 1
        ? leaseEngine(context, (inbox) => new QuorumProtocol(context, inbox, openServers))
        : leaseEngine(context, (inbox) => openServers(inbox)[0] as RedisProtocol);
    },
    setup: setupOf(access, config),
  };
}

function endpointsOf({ address, client, settings }: RedisConfig): Endpoint[] {
  if (address) {
    const endpoints = readTargets(address, settings).map(endpointOfTarget);
    if (address.scheme.endsWith('+quorum')) checkQuorum(endpoints.map(({ label }) => label.toLowerCase()));
    return endpoints;
  }
  const { option, value } = client ?? {};
  const waitsForReplicas = settings.replicas > 0;
  if (option === 'send') {
    if (waitsForReplicas)
      throw invalid('replicas needs a connection of its own for WAIT: give url or client, not send');
    return [endpointOfSend(value, settings.keyPrefix ?? '')];
  }
  if (settings.keyPrefix !== undefined)
    throw invalid(`keyPrefix has no effect beside ${option}: set it on your own client`);
  if (option === 'client') return [endpointOfClient(value, 'client', waitsForReplicas)];
  if (!Array.isArray(value)) throw invalid(`clients must be an array, not ${quote(value)}`);
  checkQuorum(value);
  return value.map((one, index) => endpointOfClient(one, `clients[${index}]`, waitsForReplicas));
}

function checkQuorum(servers: readonly unknown[]): void {
  if (new Set(servers).size < servers.length) throw invalid('a quorum has the same server twice');
  if (servers.length < SMALLEST_QUORUM)
    throw invalid(`a quorum needs at least ${SMALLEST_QUORUM} servers, not ${servers.length}`);
}

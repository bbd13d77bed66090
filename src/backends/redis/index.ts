import type { Backend } from '../../core/contracts.ts';
import { invalid } from '../../core/errors.ts';
import { checkOptions } from '../../core/options.ts';
import { type Inbox, leaseEngine } from '../../engines/lease/index.ts';
import { QuorumProtocol } from '../../engines/lease/quorum/protocol.ts';
import { keepAlive } from '../../util/keep-alive.ts';
import { quote } from '../../util/text.ts';
import { readLeaseUrl } from '../shared/lease-url.ts';
import { diagnose } from './diagnose.ts';
import { endpointOf, endpointsAt, type RedisAccess } from './driver/index.ts';
import { SCHEMES } from './driver/url.ts';
import { RedisProtocol } from './protocol.ts';

/** A `Redis` or `Cluster` of ioredis, or a connected client, Cluster or Sentinel of the `redis` package. */
export interface RedisClient {
  duplicate(...overrides: never[]): unknown;
  sendCommand(...args: never[]): unknown;
}

/** How to reach Redis or Valkey. Give one of `url`, `client` and `clients`. */
export interface RedisOptions {
  /** `redis://`, `rediss://` or `valkey://`, each also with `+cluster`, `+sentinel` or `+quorum`. */
  url?: string;
  /** Your own client, which is never closed. A waiter opens one duplicate of it, to subscribe. */
  client?: RedisClient;
  /** Clients of three or more independent servers. A lock is held while a majority hold it (Redlock). */
  clients?: readonly RedisClient[];
  /** How many replicas must confirm a grant or a renewal before it counts. Default: 0. */
  replicas?: number;
}

const SMALLEST_QUORUM = 3;
/** Requests are pipelined, and this many take the server a few milliseconds. */
const MAX_IN_FLIGHT = 1024;

/** Locks on Redis or Valkey: leases, with a fair queue in which a release wakes only the next in line. */
export function redis(options: RedisOptions): Backend {
  const { endpoints, replicas } = readOptions(options);
  return {
    name: 'redis',
    maxInFlight: MAX_IN_FLIGHT,
    access: { endpoints, replicas } satisfies RedisAccess,
    open(context) {
      const openServers = (inbox: Inbox): RedisProtocol[] =>
        endpoints.map(
          (one) => new RedisProtocol(context, inbox, one.open(context.clock, replicas > 0), replicas),
        );
      return leaseEngine(context, (inbox) =>
        endpoints.length > 1
          ? new QuorumProtocol(context, inbox, openServers)
          : (openServers(inbox)[0] as RedisProtocol),
      );
    },
    setup: { diagnose: () => keepAlive.during(diagnose(endpoints, replicas)) },
  };
}

function readOptions(options: RedisOptions): RedisAccess {
  const { url, client, clients, replicas } = checkOptions(options, ['url', 'client', 'clients', 'replicas']);
  if ([url, client, clients].filter((way) => way !== undefined).length !== 1) {
    throw invalid('give redis() exactly one of url, client and clients');
  }
  if (client !== undefined)
    return { endpoints: [endpointOf(client, 'client')], replicas: readReplicas(replicas) };
  if (clients !== undefined) {
    if (!Array.isArray(clients)) throw invalid(`clients must be an array, not ${quote(clients)}`);
    checkQuorum(clients);
    const endpoints = clients.map((one, index) => endpointOf(one, `clients[${index}]`));
    return { endpoints, replicas: readReplicas(replicas) };
  }

  const { ours, rest } = readLeaseUrl(url, SCHEMES, ['replicas']);
  const endpoints = endpointsAt(rest);
  if (rest.scheme.endsWith('+quorum')) checkQuorum(endpoints.map(({ label }) => label.toLowerCase()));
  return { endpoints, replicas: readReplicas(replicas ?? ours.replicas) };
}

function checkQuorum(servers: readonly unknown[]): void {
  if (new Set(servers).size < servers.length) throw invalid('a quorum has the same server twice');
  if (servers.length < SMALLEST_QUORUM) {
    throw invalid(`a quorum needs at least ${SMALLEST_QUORUM} servers, not ${servers.length}`);
  }
}

function readReplicas(replicas: unknown = 0): number {
  if (/^\d{1,3}$/.test(String(replicas))) return Number(replicas);
  throw invalid(`replicas must be a whole number from 0 to 999, not ${quote(replicas)}`);
}

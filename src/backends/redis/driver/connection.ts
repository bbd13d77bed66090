import { LockError, permanentError } from '../../../core/errors.ts';
import type { Connector } from '../../../kit/connector.ts';
import type { Connection as KitConnection } from '../../../kit/lazy-client.ts';
import type { Client, OwnClient } from './client.ts';
import { isFromReplica, toLockError } from './errors.ts';

/** After this long without an answer, the next request gets a new connection. */
const LONGEST_SILENCE_MS = 5000;

/** The user's own client, which connects, reconnects and closes as they have arranged. */
export function userConnector(client: Client): Connector<Client> {
  return {
    connect: () => client,
    classify(error) {
      const failure = toLockError(error);
      const isClosed = client.isClosed() && !(error instanceof LockError);
      return isClosed ? permanentError('the Redis client is closed; connect it', failure.cause) : failure;
    },
  };
}

/** A client of our own, which connects once and is replaced when it has ended. */
export function ownConnector(create: () => Promise<OwnClient>): Connector<OwnClient> {
  return {
    async connect(scope) {
      const client = await create();
      const connected = client.connect(() => scope.lost());
      scope.onClose(() => client.close());
      await connected;
      return client;
    },
    classify: toLockError,
    // After a failover, a new connection finds the new primary.
    isBroken: (error, isTimeout) => isTimeout || isFromReplica(error.message),
    timeoutMs: LONGEST_SILENCE_MS,
  };
}

/** Subscribes on a connection of its own. Any node of a Cluster will do, since all get every message. */
export function subscriber(
  beside: Connection,
  channel: string,
  onMessage: (message: string) => void,
): Connector<unknown> {
  const own = ownConnector(() => beside.use((client) => client.duplicate(true)));
  return { ...own, connect: async (scope) => (await own.connect(scope)).subscribe(channel, onMessage) };
}

/** The way to one server, Cluster or set of Sentinels. */
export type Connection = KitConnection<Client>;

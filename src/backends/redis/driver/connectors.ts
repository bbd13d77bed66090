import { isTransient, LockError, permanentError } from '../../../core/errors.ts';
import type { Connector, ConnectScope } from '../../../kit/connector.ts';
import { classify, classifyOnCluster, hasMoved } from '../errors.ts';
import type { Client, OwnClient, UserClient } from './client.ts';

/**
 * After this long without an answer, the next request gets a new connection. A queue of slow replies, as behind
 * `WAIT`, does not count: the limit is on the time since the oldest request was last answered.
 */
const LONGEST_SILENCE_MS = 5000;

/** For clients that holdfast makes. Each connects once, and is replaced when it has ended. */
export function ownConnector(
  create: (scope: ConnectScope) => OwnClient | Promise<OwnClient>,
  isCluster = false,
): Connector<OwnClient> {
  return {
    connect: async (scope) => connectClient(await create(scope), scope),
    classify: isCluster ? classifyOnCluster : classify,
    // After a failover, a new connection finds the new primary.
    isBroken: (error, isTimeout) => isTimeout || hasMoved(error),
    timeoutMs: LONGEST_SILENCE_MS,
  };
}

/** For the user's own client, which connects, reconnects and closes as they have arranged. */
export function userConnector(user: Omit<UserClient, 'duplicate'>): Connector<Client> {
  let client: Client | undefined;
  const classifyOpen = user.isCluster ? classifyOnCluster : classify;
  return {
    async connect(scope) {
      // An idle Cluster client does not notice that a silent node has been replaced.
      if (client) user.refreshSlots?.();
      followFailover(user, scope);
      client ??= await user.open();
      return client;
    },
    classify(error) {
      const failure = classifyOpen(error);
      const isClosed = client?.isClosed() && !(error instanceof LockError);
      return isClosed ? permanentError('the Redis client is closed; connect it', failure.cause) : failure;
    },
    ...(user.isCluster && {
      isBroken: (error, isTimeout) => isTimeout || hasMoved(error),
      timeoutMs: LONGEST_SILENCE_MS,
    }),
  };
}

/** For a duplicate of the user's client, on which commands that block hold up nothing of theirs. */
export function duplicateConnector(user: UserClient): Connector<OwnClient> {
  return ownConnector((scope) => {
    followFailover(user, scope);
    return user.duplicate();
  }, user.isCluster);
}

export async function connectClient(client: OwnClient, scope: ConnectScope): Promise<OwnClient> {
  const connected = client.connect(() => scope.lost());
  scope.onClose(() => client.close());
  await connected;
  return client;
}

/** Connects a client for one question, and closes it afterwards, or as soon as `scope` closes. */
export async function askOnce<T>(client: OwnClient, scope: ConnectScope, ask: () => Promise<T>): Promise<T> {
  try {
    await connectClient(client, { onClose: scope.onClose, lost: () => client.close() });
    return await ask();
  } finally {
    client.close();
  }
}

/** Resolves as the first of several servers does. If all fail, an error that retrying will not cure comes first. */
export function firstAnswer<T>(answers: readonly Promise<T>[]): Promise<T> {
  return Promise.any(answers).catch(({ errors }: AggregateError) => {
    throw errors.find((error) => !isTransient(classify(error))) ?? errors[0];
  });
}

function followFailover({ onFailover }: Pick<UserClient, 'onFailover'>, scope: ConnectScope): void {
  if (onFailover) scope.onClose(onFailover(() => scope.lost()));
}

import type { SessionEngine } from '../../engines/session/index.ts';
import type { Connection } from '../lazy-client.ts';
import type { PoolConnector } from '../pool.ts';
import type { SqlSettings } from './options.ts';

const MOST_FOR_STATEMENTS = 4;

/** How one `Locks` divides `maxConnections`. */
export interface ConnectionLimits {
  /** The size of the pool for statements. */
  readonly statements: number;
  /** Whether one more connection may listen for notifications. */
  readonly canListen: boolean;
  /** The most connections for session locks. `undefined` leaves that to the engine. */
  readonly sessions: number | undefined;
  /** Whether statements and session locks have only one connection between them. */
  readonly isShared: boolean;
}

export function connectionLimits({ engine, maxConnections: total }: SqlSettings): ConnectionLimits {
  const isLease = engine === 'lease';
  if (total === undefined)
    return { statements: MOST_FOR_STATEMENTS, canListen: isLease, sessions: undefined, isShared: false };
  const wanted = isLease ? total - 1 : Math.floor(total / 4);
  const statements = Math.min(Math.max(wanted, 1), MOST_FOR_STATEMENTS);
  return {
    statements,
    canListen: isLease && total > 1,
    sessions: Math.max(total - statements, 1),
    isShared: !isLease && total === 1,
  };
}

/** Returns the connections for statements: as many as `maxConnections` leaves for them, and at most `maxSize`. */
export type OpenPool = <Client>(connector: PoolConnector<Client>, maxSize?: number) => Connection<Client>;

/** Runs statements on the session engine's only connection, whose `Session.client` must be a `Client`. */
export function onSessions<Client>(
  engine: () => SessionEngine,
  connector: PoolConnector<Client>,
): Connection<Client> {
  const scope = { signal: new AbortController().signal };
  const classify = (error: unknown): Promise<never> => Promise.reject(connector.classify(error));
  return {
    use: (request) => engine().runOnSession(({ client }) => request(client as Client, scope).catch(classify)),
    close: async () => {},
  };
}

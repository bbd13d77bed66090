import type { Context } from '../../core/contracts.ts';
import { LockError, permanentError, transientError } from '../../core/errors.ts';
import type { SessionAdapter } from './adapter.ts';
import { Connection } from './connection.ts';

export const DEFAULT_MAX_CONNECTIONS = 16;
const DEFAULT_MAX_FOR_WAITS = 4;
/** How long waits poll after the server has said that it has too many connections. */
const SHORTAGE_MS = 30_000;

/** A bounded set of connections. Each serves one length of lease, and is either shared or dedicated to one user. */
export class SessionPool {
  readonly #adapter: SessionAdapter;
  readonly #context: Context;
  readonly #limit: number;
  /** A connection is dedicated only while fewer than this many are in use. */
  readonly #limitForWaits: number;
  /** Oldest first. */
  readonly #all = new Set<Connection>();
  #shortUntil = -Infinity;
  #isClosed = false;

  constructor(adapter: SessionAdapter, context: Context) {
    const { maxConnections, borrowedClient } = adapter;
    this.#adapter = adapter;
    this.#context = context;
    this.#limit = maxConnections ?? DEFAULT_MAX_CONNECTIONS;
    this.#limitForWaits =
      maxConnections === undefined ? DEFAULT_MAX_FOR_WAITS : Math.floor(maxConnections / 2);
    if (borrowedClient) this.#limitForWaits = 0;
  }

  /** Whether the server has lately said that it has too many connections. */
  get isShort(): boolean {
    return this.#context.clock.now() < this.#shortUntil;
  }

  /**
   * Returns a connection that never blocks. The oldest is preferred, so that those which won a lock by waiting
   * become idle again.
   */
  share(leaseMs: number | undefined): Connection {
    const connection = this.shareOtherThan(undefined, leaseMs);
    if (connection) return connection;
    const message = `all ${this.#limit} connections for locks are in use, and each length of lease needs its own: use fewer lengths, a higher maxConnections, or ?engine=lease`;
    throw [...this.#all].every(({ hasHolds }) => hasHolds)
      ? permanentError(message)
      : transientError(message);
  }

  /** As `share`, but returns `undefined` if there is no room for a connection that is not one of `avoid`. */
  shareOtherThan(
    avoid: readonly Connection[] | undefined,
    leaseMs: number | undefined,
  ): Connection | undefined {
    for (const connection of this.#all) {
      if (!connection.isDedicated && connection.leaseMs === leaseMs && !avoid?.includes(connection))
        return use(connection);
    }
    const hasRoom = this.#inUse < this.#limit && !(avoid && this.isShort);
    return hasRoom ? use(this.#open(leaseMs)) : undefined;
  }

  /** As `share`, whatever the connection's lease. */
  shareAny(): Connection {
    const connection = [...this.#all].find(({ isDedicated }) => !isDedicated);
    return connection ? use(connection) : this.share(undefined);
  }

  /** Adds a user to a connection that is in use, if that one is shared and has this lease. */
  join(connection: Connection, leaseMs: number | undefined): Connection | undefined {
    return connection.isDedicated || connection.leaseMs !== leaseMs ? undefined : use(connection);
  }

  /** Returns a connection with nothing else on it, unless too many are in use. */
  dedicate(leaseMs: number | undefined): Connection | undefined {
    if (this.#inUse >= this.#limitForWaits || this.isShort) return undefined;
    const connection = this.#idle.find((idle) => idle.leaseMs === leaseMs) ?? this.#open(leaseMs);
    connection.isDedicated = true;
    return use(connection);
  }

  release(connection: Connection): void {
    if (--connection.users === 0) connection.isDedicated = false;
  }

  /** Closes the connections that are idle or only waiting, but keeps one, which the server might not grant again. */
  shrink(): void {
    this.#shortUntil = this.#context.clock.now() + SHORTAGE_MS;
    const open = [...this.#all].filter(({ pipeline }) => pipeline.session);
    const spare = open.filter(
      ({ users, isDedicated, hasHolds }) => users === 0 || (isDedicated && !hasHolds),
    );
    for (const connection of spare.slice(spare.length === open.length ? 1 : 0))
      connection.end('the server has too many connections');
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    await Promise.all([...this.#all].map((connection) => connection.close()));
  }

  get #inUse(): number {
    let count = 0;
    for (const { users } of this.#all) if (users > 0) count++;
    return count;
  }

  get #idle(): Connection[] {
    return [...this.#all].filter(({ users }) => users === 0);
  }

  #open(leaseMs: number | undefined): Connection {
    if (this.#isClosed) throw new LockError('CLOSED', 'these locks have been closed');
    const connection: Connection = new Connection(this.#adapter, this.#context, {
      leaseMs,
      after: this.#all.size >= this.#limit ? this.#idle[0]?.close('it was idle') : undefined,
      onRetired: () => this.#all.delete(connection),
      onConnectFailed: (error) => {
        if (this.#adapter.isTooManyConnections?.(error)) this.shrink();
      },
    });
    this.#all.add(connection);
    return connection;
  }
}

function use(connection: Connection): Connection {
  connection.users++;
  connection.idleMs = 0;
  return connection;
}

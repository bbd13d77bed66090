import type { Context } from '../../core/contracts.ts';
import { LockError, permanentError } from '../../core/errors.ts';
import type { SessionAdapter } from './adapter.ts';
import { Connection } from './connection.ts';

const MAX_CONNECTIONS = 16;

/** A bounded set of connections. Each serves one length of lease, and is either shared or one user's. */
export class Pool {
  readonly #adapter: SessionAdapter;
  readonly #context: Context;
  readonly #limit: number;
  readonly #all = new Set<Connection>();
  readonly #unused = new Set<Connection>();
  #closed = false;

  constructor(adapter: SessionAdapter, context: Context) {
    this.#adapter = adapter;
    this.#context = context;
    this.#limit = adapter.maxConnections ?? MAX_CONNECTIONS;
  }

  /**
   * A connection that never blocks and is not one to `avoid`, if there can be one. The oldest is preferred, so that
   * those which won a lock by waiting fall empty again.
   */
  share(leaseMs: number | undefined, avoid?: readonly Connection[]): Connection | undefined {
    if (this.#limit === Infinity) return this.reserve(leaseMs);
    for (const connection of this.#all) {
      if (connection.isPrivate || connection.leaseMs !== leaseMs || avoid?.includes(connection)) continue;
      return this.#lend(connection);
    }
    if (this.#inUse < this.#limit) return this.#lend(this.#open(leaseMs));
    if (avoid?.length) return undefined;
    throw permanentError(
      `all ${this.#limit} connections for locks are in use, and each length of lease needs its own: use fewer lengths, or ?engine=lease`,
    );
  }

  shareAny(): Connection {
    const [oldest] = this.#all;
    return this.#lend(oldest ?? this.#open(undefined));
  }

  /** A connection with nothing else on it, unless too many are in use. */
  reserve(leaseMs: number | undefined): Connection | undefined {
    if (this.#adapter.borrowedClient || this.#inUse + 1 > this.#limit / 2) return undefined;
    const connection = this.#findUnused(leaseMs) ?? this.#open(leaseMs);
    connection.isPrivate = true;
    return this.#lend(connection);
  }

  giveBack(connection: Connection): void {
    if (--connection.users > 0) return;
    connection.isPrivate = false;
    if (this.#all.has(connection)) this.#unused.add(connection);
  }

  async close(): Promise<void> {
    this.#closed = true;
    await Promise.all([...this.#all].map((connection) => connection.close()));
  }

  get #inUse(): number {
    return this.#all.size - this.#unused.size;
  }

  #findUnused(leaseMs: number | undefined): Connection | undefined {
    for (const connection of this.#unused) if (connection.leaseMs === leaseMs) return connection;
    return undefined;
  }

  #lend(connection: Connection): Connection {
    if (connection.users++ === 0) this.#unused.delete(connection);
    return connection;
  }

  #open(leaseMs: number | undefined): Connection {
    if (this.#closed) throw new LockError('CLOSED', 'these locks have been closed');
    const [idle] = this.#unused;
    if (this.#all.size >= this.#limit) idle?.end('it was idle');
    const connection = new Connection(this.#adapter, this.#context, leaseMs, () => {
      this.#all.delete(connection);
      this.#unused.delete(connection);
    });
    this.#all.add(connection);
    return connection;
  }
}

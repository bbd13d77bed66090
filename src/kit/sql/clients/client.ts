import type { Isolation } from '../transaction.ts';

export type DialectName = 'postgres' | 'mysql' | 'sqlserver' | 'oracle' | 'sqlite';

export type Work<T> = (tx: object) => Promise<T>;

/** A pool, connection or transaction of the user's, in the terms that all libraries share. */
export interface Client {
  /** As messages name it. */
  readonly library: string;
  /** The library's own word for its database. */
  readonly server: string;
  /** A connection may or may not be in a transaction, which is for the dialect to find out. */
  readonly kind: 'pool' | 'connection' | 'transaction';
  /**
   * `text` has a `?` for each value, and no other. Returns the library's own result. `isCounted` says that the number
   * of changed rows is wanted, and not rows.
   */
  query(text: string, values: unknown[], isCounted?: boolean): PromiseLike<unknown>;
  /** Commits if `work` resolves, and rolls back if it rejects. */
  transact<T>(work: Work<T>, isolation: Isolation | undefined, options?: object): PromiseLike<T>;
  /** Whether `transact` passes its `options` on to the library. */
  readonly takesOptions?: boolean;
  /** The driver's connection under a transaction, where the library shows it. */
  connection?(): unknown;

  // The rest is for a client that is given to a back end as `db`.

  /** The back end's own option for this object, if it has one. */
  readonly option?: 'pool' | 'client' | 'knex' | 'sequelize' | undefined;
  /** The client that this one is built on. It is used instead, if an adapter knows it. */
  inner?(): unknown;
  /** Takes the place of `query` where that would join a transaction of the caller's async context. */
  readonly queryAlone?: Client['query'];
  /** Present where the user's own `BEGIN` can capture the only connection. */
  readonly isInTransaction?: (() => boolean | Promise<boolean>) | undefined;
  /** The size of the pool, if a transaction can stay open for hours and survive the loss of its connection. */
  readonly pinnableConnections?: number | undefined;
}

/** Returns a `Client` if `candidate` belongs to the adapter's library. */
export type Adapter = (candidate: object) => Client | undefined;

/** Libraries are recognised by shape, since none is imported. */
export function has<T extends object>(value: object, ...members: (keyof T & string)[]): value is T {
  return members.every((member) => (value as T)[member] !== undefined);
}

const SERVERS: readonly (readonly [DialectName, RegExp])[] = [
  ['postgres', /postgres|^(aws)?pg/i],
  ['mysql', /mysql|mariadb/i],
  ['sqlserver', /mssql|sqlserver/i],
  ['oracle', /oracle/i],
  ['sqlite', /sqlite/i],
];

export function dialectNamed(server: string): DialectName | undefined {
  return SERVERS.find(([, spelling]) => spelling.test(server))?.[0];
}

const PLACEHOLDERS = { postgres: '$', sqlserver: '@', oracle: ':' };

/** Rewrites each `?` as the server's driver wants it. On SQL Server, `prefix` goes before the number. */
export function numbered(text: string, server: string, first = 1, prefix = ''): string {
  const dialect = dialectNamed(server);
  if (dialect === undefined || dialect === 'mysql' || dialect === 'sqlite') return text;
  let next = first;
  return text.replaceAll(
    '?',
    () => `${PLACEHOLDERS[dialect]}${dialect === 'sqlserver' ? prefix : ''}${next++}`,
  );
}

/** Ends a transaction that a bare driver has begun. */
export async function settle<T>(
  work: () => Promise<T>,
  end: { commit(): Promise<unknown>; rollback(): Promise<unknown> },
): Promise<T> {
  try {
    const value = await work();
    await end.commit();
    return value;
  } catch (error) {
    // A rollback fails only when the server has rolled back already, and the first error says why.
    await Promise.allSettled([end.rollback()]);
    throw error;
  }
}

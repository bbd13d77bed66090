// A user's own connections to PostgreSQL, MySQL or MariaDB, for the transaction workload.
import type { TransactionLockOptions } from '../../../../src/transaction/index.ts';

export interface Transaction {
  /** Returns `false` if a lock stayed busy. */
  tryLock(names: string[], options: TransactionLockOptions): Promise<boolean>;
  query(sql: string): Promise<unknown>;
}

export interface Transactions {
  /** Whether a transaction lock excludes the ordinary holders of its name. */
  excludesHolders: boolean;
  /** Calls `work` between `BEGIN` and `COMMIT`, on a new connection. A broken connection is `UNAVAILABLE`. */
  run<T>(work: (transaction: Transaction) => Promise<T>): Promise<T>;
}

type TryLock = (tx: object, names: string[], options: TransactionLockOptions) => Promise<boolean>;

const DRIVERS = {
  async 'postgres:'(url: string) {
    const { default: pg } = await import('pg');
    const client = new pg.Client(url).on('error', () => {});
    await client.connect();
    return client;
  },
  async 'mysql:'(url: string) {
    const { createConnection } = await import('mysql2/promise');
    const connection = await createConnection(url);
    connection.on('error', () => {});
    return connection;
  },
};

/** Returns `undefined` for any other back end. `tryLockTransaction` is today's, or that of release 1. */
export function transactionsOn(backendUrl: string, tryLockTransaction: TryLock): Transactions | undefined {
  const [url, parameters] = backendUrl.replace(/^mariadb:/, 'mysql:').split('?');
  const scheme = url.slice(0, url.indexOf('/'));
  const connect = DRIVERS[scheme];
  if (!connect) return undefined;
  return {
    excludesHolders: scheme === 'postgres:' && new URLSearchParams(parameters).get('engine') !== 'lease',
    async run(work) {
      const connection = await connect(url).catch(asUnavailable);
      const query = (sql: string) => connection.query(sql).catch(asUnavailable);
      try {
        await query('BEGIN');
        const result = await work({
          query,
          tryLock: (names, options) => tryLockTransaction(connection, names, options),
        });
        await query('COMMIT');
        return result;
      } finally {
        // This rolls back whatever was not committed.
        await connection.end().catch(() => {});
      }
    },
  };
}

function asUnavailable(cause: Error): never {
  throw Object.assign(new Error(cause.message, { cause }), { name: 'LockError', code: 'UNAVAILABLE' });
}

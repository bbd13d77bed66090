import { invalid, permanentError } from '../../../core/errors.ts';
import { ignore } from '../../../util/errors.ts';
import { type Adapter, dialectNamed, has, numbered, settle, type Work } from './client.ts';

export const ALREADY_OPEN =
  'lockedTransaction begins the transaction itself, so it needs a pool or an idle connection, not an open transaction';

interface PgClient {
  query(text: string, values?: unknown[]): Promise<{ command: string }>;
  escapeLiteral: unknown;
  getTransactionStatus?(): string | null;
  on(event: 'error', listener: () => void): void;
  off(event: 'error', listener: () => void): void;
  release(): void;
}
interface PgPool extends Pick<PgClient, 'query'> {
  totalCount: number;
  connect(): Promise<PgClient>;
}

export const pg: Adapter = (db) => {
  const isPool = has<PgPool>(db, 'query', 'totalCount');
  if (!isPool && !has<PgClient>(db, 'query', 'escapeLiteral')) return undefined;
  return {
    library: 'pg',
    server: 'postgres',
    option: isPool ? 'pool' : 'client',
    kind: isPool ? 'pool' : 'connection',
    query: (text, values) => db.query(numbered(text, 'postgres'), values),
    async transact(work, isolation) {
      const tx = isPool ? await db.connect() : db;
      if (!isPool && /[TE]/.test(tx.getTransactionStatus?.() ?? '')) throw invalid(ALREADY_OPEN);
      const commit = async (): Promise<void> => {
        if ((await tx.query('COMMIT')).command === 'COMMIT') return;
        throw permanentError('the transaction was rolled back, because one of its statements had failed');
      };
      // The pool stops listening to a client that is checked out, and an unhandled error event ends the process.
      tx.on('error', ignore);
      try {
        await tx.query(isolation ? `BEGIN ISOLATION LEVEL ${isolation}` : 'BEGIN');
        return await settle(() => work(tx), { commit, rollback: () => tx.query('ROLLBACK') });
      } finally {
        tx.off('error', ignore);
        if (isPool) tx.release();
      }
    },
  };
};

interface PgPromise {
  $pool?: unknown;
  ctx?: { inTransaction: boolean };
  oneOrNone: unknown;
  result(query: { text: string; values: unknown[] }): Promise<unknown>;
  tx<T>(options: object, work: (tx: PgPromise) => Promise<T>): Promise<T>;
}

export const pgPromise: Adapter = (db) => {
  if (!has<PgPromise>(db, 'oneOrNone', 'result', 'tx')) return undefined;
  return {
    library: 'pg-promise',
    server: 'postgres',
    kind: db.$pool ? 'pool' : db.ctx?.inTransaction ? 'transaction' : 'connection',
    query: (text, values) => db.result({ text: numbered(text, 'postgres'), values }),
    takesOptions: true,
    transact: (work, isolation, options = {}) =>
      db.tx(options, async (tx) => {
        if (isolation) await tx.result({ text: `SET TRANSACTION ISOLATION LEVEL ${isolation}`, values: [] });
        return work(tx);
      }),
    inner: () => db.$pool,
  };
};

/** postgres.js, and Bun's SQL, which copies its interface. */
interface TaggedSql {
  /** Only Bun has `adapter`. */
  options?: { adapter?: string; max?: number };
  unsafe(text: string, values?: unknown[]): PromiseLike<object[]>;
  begin?<T>(work: (tx: TaggedSql) => Promise<T>): Promise<T>;
  savepoint?: unknown;
  release?: unknown;
}
/** These times are equal only in the first statement of a transaction, if it is sent without values. */
const IF_IN_TRANSACTION = 'SELECT 1 WHERE transaction_timestamp() <> statement_timestamp()';

export const taggedSql: Adapter = (db) => {
  if (!has<TaggedSql>(db, 'unsafe') || !(db.begin || db.savepoint || db.release)) return undefined;
  const { adapter, max } = db.options ?? {};
  const server = adapter ?? 'postgres';
  const isPostgres = dialectNamed(server) === 'postgres';
  const query = (text: string, values: unknown[]) =>
    values.length > 0 ? db.unsafe(numbered(text, server), values) : db.unsafe(text);
  return {
    library: adapter ? "Bun's SQL" : 'postgres.js',
    server,
    kind: db.savepoint ? 'transaction' : db.release ? 'connection' : 'pool',
    query,
    transact(work, isolation) {
      if (!db.begin)
        throw invalid('a reserved connection of postgres.js cannot begin a transaction: give the pool');
      const setLevel = `SET TRANSACTION ISOLATION LEVEL ${isolation}`;
      // MySQL fixes the level when a transaction starts, so the empty one is replaced.
      const opening = isPostgres ? [setLevel] : ['COMMIT', setLevel, 'START TRANSACTION'];
      return db.begin(async (tx) => {
        for (const statement of isolation ? opening : []) await tx.unsafe(statement);
        return work(tx);
      });
    },
    // Larger pools refuse a plain BEGIN.
    isInTransaction:
      isPostgres && max === 1 ? async () => (await db.unsafe(IF_IN_TRANSACTION)).length > 0 : undefined,
    pinnableConnections: max,
  };
};

interface Pglite {
  query(text: string, values?: unknown[]): Promise<{ rows: unknown[] }>;
  exec: unknown;
  sql: unknown;
  /** Absent on a transaction. */
  transaction?<T>(work: (tx: Pglite) => Promise<T>): Promise<T>;
}

export const pglite: Adapter = (db) => {
  if (!has<Pglite>(db, 'query', 'exec', 'sql')) return undefined;
  return {
    library: 'PGlite',
    server: 'postgres',
    kind: db.transaction ? 'pool' : 'transaction',
    query: (text, values) => db.query(numbered(text, 'postgres'), values),
    transact<T>(work: Work<T>, isolation: string | undefined) {
      if (!db.transaction) throw invalid(ALREADY_OPEN);
      return db.transaction(async (tx) => {
        if (isolation) await tx.query(`SET TRANSACTION ISOLATION LEVEL ${isolation}`);
        return work(tx);
      });
    },
    // A query waits for a call of `transaction()` to end, but joins a plain BEGIN. Only then does a local setting last.
    async isInTransaction() {
      await db.query("SELECT set_config('holdfast.probe', 'on', true)");
      return (await db.query("SELECT 1 WHERE current_setting('holdfast.probe') = 'on'")).rows.length > 0;
    },
  };
};

interface Mysql2 {
  query(statement: string | object): Promise<[{ serverStatus: number }]>;
  execute(statement: object, values: unknown[]): Promise<unknown>;
  escapeId: unknown;
  /** On the callback interface. */
  promise?(): Mysql2;
  getConnection?(): Promise<Mysql2>;
  beginTransaction(): Promise<void>;
  commit(): Promise<void>;
  rollback(): Promise<void>;
  release(): void;
}
const SERVER_STATUS_IN_TRANS = 1;
/** These undo the user's settings for results. Only a function overrides a `typeCast` function. */
const PLAIN_ROWS = {
  nestTables: false,
  typeCast: (_field: unknown, byDefault: () => unknown) => byDefault(),
};

export const mysql2: Adapter = (given) => {
  if (!has<Mysql2>(given, 'execute', 'escapeId')) return undefined;
  const db = given.promise?.() ?? given;
  return {
    library: 'mysql2',
    server: 'mysql',
    option: db.getConnection ? 'pool' : 'client',
    kind: db.getConnection ? 'pool' : 'connection',
    query: (sql, values) =>
      values.length > 0 ? db.execute({ ...PLAIN_ROWS, sql }, values) : db.query({ ...PLAIN_ROWS, sql }),
    connection: () => db,
    async transact(work, isolation) {
      const tx = (await db.getConnection?.()) ?? db;
      // Beginning a transaction would commit the open one.
      if (tx === db && (await tx.query('DO 0'))[0].serverStatus & SERVER_STATUS_IN_TRANS)
        throw invalid(ALREADY_OPEN);
      try {
        if (isolation) await tx.query(`SET TRANSACTION ISOLATION LEVEL ${isolation}`);
        await tx.beginTransaction();
        return await settle(() => work(tx), tx);
      } finally {
        if (tx !== db) tx.release();
      }
    },
  };
};

interface MssqlParent {
  request(): { input(name: string, value: unknown): void; query(text: string): Promise<unknown> };
}
interface MssqlTransaction extends MssqlParent {
  begin(level?: number): Promise<unknown>;
  commit(): Promise<void>;
  rollback(): Promise<void>;
}
interface MssqlPool extends MssqlParent {
  transaction(): MssqlTransaction;
}
const TDS_LEVELS = {
  'read uncommitted': 1,
  'read committed': 2,
  'repeatable read': 3,
  serializable: 4,
  snapshot: 5,
};

export const mssql: Adapter = (db) => {
  const isPool = has<MssqlPool>(db, 'request', 'transaction');
  if (!isPool && !has<MssqlTransaction>(db, 'request', 'begin')) return undefined;
  return {
    library: 'mssql',
    server: 'sqlserver',
    option: 'pool',
    kind: isPool ? 'pool' : 'transaction',
    query(text, values) {
      const request = db.request();
      for (const [index, value] of values.entries()) request.input(`${index + 1}`, value);
      return request.query(numbered(text, 'sqlserver'));
    },
    async transact(work, isolation) {
      const tx = isPool ? db.transaction() : db;
      await tx.begin(isolation && TDS_LEVELS[isolation]);
      return settle(() => work(tx), tx);
    },
  };
};

interface Oracledb {
  execute(text: string, values?: unknown[], options?: { autoCommit: boolean }): Promise<unknown>;
  break: unknown;
  transactionInProgress?: boolean;
  getConnection?(): Promise<Oracledb>;
  poolMax?: number;
  commit(): Promise<void>;
  rollback(): Promise<void>;
  close(): Promise<void>;
}

export const oracledb: Adapter = (db) => {
  if (!has<Oracledb>(db, 'execute', 'break') && !has<Oracledb>(db, 'getConnection', 'poolMax'))
    return undefined;
  // The user may have turned autoCommit on for the whole process.
  const options = { autoCommit: false };
  return {
    library: 'oracledb',
    server: 'oracle',
    option: db.getConnection ? 'pool' : 'client',
    kind: db.getConnection ? 'pool' : 'connection',
    query: (text, values) => db.execute(numbered(text, 'oracle'), values, options),
    async transact(work, isolation) {
      if (db.transactionInProgress) throw invalid(ALREADY_OPEN);
      const tx = (await db.getConnection?.()) ?? db;
      try {
        if (isolation) await tx.execute(`SET TRANSACTION ISOLATION LEVEL ${isolation}`, [], options);
        return await settle(() => work(tx), tx);
      } finally {
        if (tx !== db) await tx.close().catch(ignore);
      }
    },
  };
};

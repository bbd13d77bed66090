import { invalid, permanentError } from '../../../core/errors.ts';
import { ignore } from '../../../util/errors.ts';
import { type Adapter, has, numbered, settle } from './client.ts';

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
    server: 'postgres',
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
    server: 'mysql',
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
    server: 'sqlserver',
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
    server: 'oracle',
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

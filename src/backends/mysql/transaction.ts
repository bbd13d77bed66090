import { invalid, LockError, permanentError, transientError } from '../../core/errors.ts';
import { withTable } from '../../kit/sql/create.ts';
import type { TableName } from '../../kit/sql/options.ts';
import {
  type LockOutcome,
  notATransaction,
  oneByOne,
  type SqlTransaction,
  type Storage,
  type TransactionDialect,
  type TransactionLock,
} from '../../kit/sql/transaction.ts';
import { ERRNO, errnoOf } from './errors.ts';
import { provideRows, withAuxiliary } from './transaction-rows.ts';
import { mysqlFences, mysqlTransactionLocks } from './transaction-tables.ts';

export const mysqlTransactions: TransactionDialect = {
  isolations: ['read uncommitted', 'read committed', 'repeatable read', 'serializable'],
  // Access and isolation are fixed when a transaction starts, so the empty one is replaced. Chaining starts the
  // new one because Prisma cannot send START TRANSACTION.
  readOnly: (isolation) => [
    'COMMIT',
    `SET TRANSACTION ${isolation ? `ISOLATION LEVEL ${isolation}, ` : ''}READ ONLY`,
    'COMMIT AND CHAIN',
  ],

  async lock(tx, request) {
    const { locks, storage } = request;
    const resources = locks.map(({ resource }) => resource);
    if (resources.some(({ name }) => typeof name !== 'string')) {
      const message =
        'transaction locks on MySQL are rows, with no native key: use a session lock for GET_LOCK';
      throw new LockError('UNSUPPORTED', message);
    }
    const server = await describe(tx, storage);
    const ids = resources.map(({ key }) => key);
    const table = mysqlTransactionLocks(server.table);
    await withAuxiliary(tx, storage, server.host, (auxiliary) =>
      provideRows(auxiliary, table, ids, storage.createSchema),
    );
    return oneByOne(request, ({ resource, mode }, waitMs) =>
      lockRow(tx, server, table.quoted, resource.key, mode, Math.min(waitMs, server.longestWaitMs)),
    );
  },

  async raiseFence(tx, id, token, storage) {
    const server = await describe(tx, storage);
    const { quoted: table, create } = mysqlFences(server.table);
    const raise = (): Promise<unknown> =>
      tx.rows(
        `INSERT INTO ${table} (id, token) VALUES ('${id}', ${token}) ON DUPLICATE KEY UPDATE token = GREATEST(token, ${token})`,
      );
    try {
      await withTable(
        {
          name: server.table,
          createSchema: storage.createSchema,
          isMissing: (error) => errnoOf(error) === ERRNO.unknownTable,
          create: () =>
            withAuxiliary(tx, storage, server.host, (auxiliary) => auxiliary.run({ text: create })),
        },
        raise,
      );
      // A plain read could answer from the transaction's snapshot.
      return (await tx.first(`SELECT token FROM ${table} WHERE id = '${id}' FOR UPDATE`))[0];
    } catch (error) {
      throw explain(error);
    }
  },
};

interface Server {
  readonly host: string;
  readonly isMariadb: boolean;
  /** With its database. */
  readonly table: TableName;
  readonly longestWaitMs: number;
}

/** Reads no table, so that the transaction's snapshot is still to be taken when the lock is granted. */
async function describe(tx: SqlTransaction, { table }: Storage): Promise<Server> {
  await demandTransaction(tx);
  const [database, host, version, waitSeconds] = await tx.first(
    'SELECT DATABASE() AS db, @@hostname AS host, VERSION() AS version, @@innodb_lock_wait_timeout AS seconds',
  );
  const schema = table.schema ?? database;
  if (typeof schema !== 'string')
    throw invalid('the connection has no database: give table as "database.name"');
  return {
    host: String(host),
    isMariadb: /mariadb/i.test(String(version)),
    table: { schema, name: table.name },
    // With innodb_rollback_on_timeout, reaching the server's own limit would undo the user's transaction.
    longestWaitMs: Number(waitSeconds) * 500,
  };
}

/** Outside a transaction a savepoint ends at once. Even an ORM's transaction may be over: a deadlock ends it. */
async function demandTransaction(tx: SqlTransaction): Promise<void> {
  try {
    await tx.rows('SAVEPOINT holdfast');
    await tx.rows('RELEASE SAVEPOINT holdfast');
  } catch (error) {
    if (errnoOf(error) === ERRNO.unknownSavepoint) throw notATransaction();
    // Prisma prepares every statement, which a savepoint cannot be, so its transaction object is trusted.
    if (errnoOf(error) !== ERRNO.cannotPrepare || tx.kind !== 'transaction') throw error;
  }
}

/** The row exists and is named by its whole key, so InnoDB locks it alone and no gap beside it. */
async function lockRow(
  tx: SqlTransaction,
  { isMariadb }: Server,
  table: string,
  id: string,
  mode: TransactionLock['mode'],
  waitMs: number,
): Promise<LockOutcome> {
  const share = isMariadb ? 'LOCK IN SHARE MODE' : 'FOR SHARE';
  const row = `id FROM ${table} WHERE id = '${id}' AND kind = 'lock' ${mode === 'shared' ? share : 'FOR UPDATE'}`;
  const waiting = isMariadb
    ? `SET STATEMENT max_statement_time = ${waitMs / 1000} FOR SELECT ${row}`
    : `SELECT /*+ MAX_EXECUTION_TIME(${waitMs}) */ ${row}`;
  try {
    if ((await tx.rows(waitMs === 0 ? `SELECT ${row} SKIP LOCKED` : waiting)).length > 0) return 'granted';
  } catch (error) {
    const errno = errnoOf(error);
    if (errno === ERRNO.deadlock) return 'deadlock';
    if (errno === ERRNO.timeLimit || errno === ERRNO.mariadbTimeLimit) return 'busy';
    throw explain(error);
  }
  if (waitMs === 0) return 'busy';
  throw permanentError(`the lock's row is missing from ${table}: do all connections reach one server?`);
}

function explain(error: unknown): unknown {
  return errnoOf(error) === ERRNO.tableNewerThanSnapshot
    ? transientError(
        "holdfast's table was made after this transaction's first read: run the transaction again",
      )
    : error;
}

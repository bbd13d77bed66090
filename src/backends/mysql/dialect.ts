import type { RowChange, SqlDialect } from '../../kit/sql/dialect.ts';
import { quoteIdentifier, quoteTable, type TableName } from '../../kit/sql/options.ts';
import { FENCES_TABLE, TRANSACTION_LOCKS_TABLE } from '../../kit/sql/transaction.ts';
import { hex, type MysqlStatement } from './connection.ts';
import { mysqlModels } from './models.ts';
import { mysqlFences, mysqlTransactionLocks } from './transaction-tables.ts';

const MARKS = '``';
/** `UNIX_TIMESTAMP(NOW())` goes through local time, which repeats an hour each autumn. */
export const NOW_MICROS = "TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(6))";
export const NOW = `(${NOW_MICROS} DIV 1000)`;

/**
 * MySQL has no `RETURNING`, but its answer to a write carries the argument of `LAST_INSERT_ID`. Writes are batched
 * only if the connections take several statements at once.
 * @see https://dev.mysql.com/doc/refman/8.4/en/information-functions.html#function_last-insert-id
 */
export function mysqlDialect(name: TableName, takesScripts: boolean): SqlDialect {
  const table = quoteTable(name, MARKS);
  const databases = name.schema === undefined ? [] : [quoteIdentifier(name.schema, MARKS)];
  const transactionTables = [
    mysqlFences({ ...name, name: FENCES_TABLE }),
    mysqlTransactionLocks({ ...name, name: TRANSACTION_LOCKS_TABLE }),
  ];
  const tables = [table, ...transactionTables.map(({ quoted }) => quoted)];
  const read = `SELECT ${NOW}, version, body, written_at FROM (SELECT 1) AS always LEFT JOIN ${table} ON id = ?`;
  const insert = `INSERT INTO ${table} (id, version, body, written_at, keep_until) VALUES (?, ?, ?, LAST_INSERT_ID(${NOW}), ${NOW} + ?)`;
  const update = `UPDATE ${table} SET version = ?, body = ?, written_at = LAST_INSERT_ID(${NOW}), keep_until = ${NOW} + ? WHERE id = ? AND version = ?`;
  const remove = `DELETE FROM ${table} WHERE id = ? AND version = ?`;
  return {
    now: `SELECT ${NOW}`,
    read: (id) => ({ text: read, values: [id] }),
    scan: (after, before, limit) => ({
      text: `SELECT ${NOW}, version, body, written_at, id FROM ${table} WHERE id > ? AND id < ? ORDER BY id LIMIT ${limit}`,
      values: [after, before],
    }),
    insert: ({ id, version, body, keepMs }) => ({ text: insert, values: [id, version, body, keepMs] }),
    update: ({ id, version, body, keepMs }, oldVersion) => ({
      text: update,
      values: [version, body, keepMs, id, oldVersion],
    }),
    delete: (id, oldVersion) => ({ text: remove, values: [id, oldVersion] }),
    drawTokens: (id, count) => ({
      text: `INSERT INTO ${table} (id, version, body, written_at, token)
             VALUES (?, '', '', 0, LAST_INSERT_ID(${NOW_MICROS} + ?))
             ON DUPLICATE KEY UPDATE token = LAST_INSERT_ID(GREATEST(token, ${NOW_MICROS}) + ?)`,
      values: [id, count, count],
    }),
    sweep: (limit): MysqlStatement => ({
      text: `DELETE FROM ${table} WHERE keep_until < ${NOW} ORDER BY id LIMIT ${limit}`,
      isCounted: true,
    }),

    readMany: (ids) => ({
      text: `SELECT ${NOW}, version, body, written_at, id
             FROM (SELECT 1) AS always LEFT JOIN ${table} FORCE INDEX (PRIMARY) ON id IN (${ids.map(hex)})`,
    }),
    ...(takesScripts && { writeMany: (changes) => writeBatch(table, changes) }),

    create: [
      ...databases.map((database) => `CREATE DATABASE IF NOT EXISTS ${database}`),
      `CREATE TABLE IF NOT EXISTS ${table} (
  id VARBINARY(63) NOT NULL PRIMARY KEY,
  version VARBINARY(22) NOT NULL,
  body MEDIUMBLOB NOT NULL,
  written_at BIGINT NOT NULL,
  keep_until BIGINT,
  token BIGINT
) ENGINE = InnoDB`,
    ],
    transactionTables,
    models: () => mysqlModels(name),
    drop: tables.map((each) => `DROP TABLE IF EXISTS ${each}`),
    grant: (role) =>
      tables.map((each) => `GRANT SELECT, INSERT, UPDATE, DELETE ON ${each} TO ${quoteAccount(role)}`),
  };
}

/**
 * One transaction in one packet, so that the server finishes it even if this process freezes. The first statement
 * locks every row in the order of the ids, which is why two batches do not deadlock. Where the row of an update or
 * a delete is missing it inserts a placeholder, with an empty version, and the last statement removes that again.
 */
function writeBatch(table: string, changes: readonly RowChange[]): MysqlStatement {
  // Without the hint, the server scans a small table and waits for rows that are not in this batch.
  const byKey = `${table} FORCE INDEX (PRIMARY)`;
  const writes = changes.filter((change) => change.body !== undefined);
  const updates = writes.filter(({ oldVersion }) => oldVersion !== undefined);
  const ofExistingRows = changes.filter(({ oldVersion }) => oldVersion !== undefined);
  const rows = changes.map((change) =>
    change.body !== undefined && change.oldVersion === undefined
      ? `(${hex(change.id)}, ${hex(change.version)}, ${hex(change.body)}, ${NOW}, written_at + ${change.keepMs})`
      : `(${hex(change.id)}, '', '', 0, 0)`,
  );
  const statements = [
    'START TRANSACTION',
    `INSERT INTO ${table} (id, version, body, written_at, keep_until) VALUES ${rows} ON DUPLICATE KEY UPDATE id = id`,
    updates.length > 0 &&
      `UPDATE ${byKey} SET version = ${byId(updates, ({ version }) => hex(version))},
         body = ${byId(updates, ({ body }) => hex(body))},
         written_at = ${NOW}, keep_until = ${NOW} + ${byId(updates, ({ keepMs }) => keepMs)}
       WHERE ${hasVersion(updates, ({ oldVersion = '' }) => oldVersion)}`,
    `SELECT written_at, id FROM ${byKey}
     WHERE ${hasVersion(changes, (change) => (change.body === undefined ? change.oldVersion : change.version))}`,
    ofExistingRows.length > 0 &&
      `DELETE ${table} FROM ${byKey} WHERE id IN (${ofExistingRows.map(({ id }) => hex(id))})
       AND version IN ('', ${byId(ofExistingRows, ({ body, oldVersion = '' }) => hex(body === undefined ? oldVersion : ''))})`,
    'COMMIT',
  ];
  return { text: '', script: statements.filter((statement) => statement !== false) };
}

function hasVersion<Change extends RowChange>(
  changes: readonly Change[],
  of: (change: Change) => string,
): string {
  return `id IN (${changes.map(({ id }) => hex(id))}) AND version = ${byId(changes, (change) => hex(of(change)))}`;
}

/** Returns an expression whose value in each change's row is `of(change)`. */
function byId<Change extends RowChange>(changes: readonly Change[], of: (change: Change) => unknown): string {
  return `CASE id ${changes.map((change) => `WHEN ${hex(change.id)} THEN ${of(change)}`).join(' ')} END`;
}

/** `user`, which is `user@%`, or `user@host`. */
function quoteAccount(account: string): string {
  const [, user = account, host = '%'] = /^(.+)@([^@]+)$/.exec(account) ?? [];
  return `${quoteIdentifier(user, MARKS)}@${quoteIdentifier(host, MARKS)}`;
}

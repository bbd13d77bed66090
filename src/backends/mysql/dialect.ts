import type { SqlDialect } from '../../kit/sql/dialect.ts';
import { quoteIdentifier, quoteTable, type TableName } from '../../kit/sql/options.ts';
import { FENCES_TABLE, TRANSACTION_LOCKS_TABLE } from '../../kit/sql/transaction.ts';
import { mysqlFences, mysqlTransactionLocks } from './transaction-tables.ts';

const MARKS = '``';
/** `UNIX_TIMESTAMP(NOW())` goes through local time, which repeats an hour each autumn. */
const NOW_MICROS = "TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(6))";
const NOW = `(${NOW_MICROS} DIV 1000)`;

/** There is no `RETURNING`, but the server's answer to a write carries the argument of `LAST_INSERT_ID`. */
export function mysqlDialect(name: TableName): SqlDialect {
  const table = quoteTable(name, MARKS);
  const databases = name.schema === undefined ? [] : [quoteIdentifier(name.schema, MARKS)];
  const transactionTables = [
    mysqlFences({ ...name, name: FENCES_TABLE }),
    mysqlTransactionLocks({ ...name, name: TRANSACTION_LOCKS_TABLE }),
  ];
  const tables = [table, ...transactionTables.map(({ quoted }) => quoted)];
  return {
    now: `SELECT ${NOW}`,
    read: (id) => ({
      text: `SELECT ${NOW}, version, body, written_at FROM (SELECT 1) AS always LEFT JOIN ${table} ON id = ?`,
      values: [id],
    }),
    scan: (after, before, limit) => ({
      text: `SELECT ${NOW}, version, body, written_at, id FROM ${table} WHERE id > ? AND id < ? ORDER BY id LIMIT ${limit}`,
      values: [after, before],
    }),
    insert: ({ id, version, body, keepMs }) => ({
      text: `INSERT INTO ${table} (id, version, body, written_at, keep_until)
             VALUES (?, ?, ?, LAST_INSERT_ID(${NOW}), ${NOW} + ?)`,
      values: [id, version, body, keepMs],
    }),
    update: ({ id, version, body, keepMs }, oldVersion) => ({
      text: `UPDATE ${table} SET version = ?, body = ?, written_at = LAST_INSERT_ID(${NOW}), keep_until = ${NOW} + ?
             WHERE id = ? AND version = ?`,
      values: [version, body, keepMs, id, oldVersion],
    }),
    delete: (id, oldVersion) => ({
      text: `DELETE FROM ${table} WHERE id = ? AND version = ?`,
      values: [id, oldVersion],
    }),
    drawTokens: (id, count) => ({
      text: `INSERT INTO ${table} (id, version, body, written_at, token)
             VALUES (?, '', '', 0, LAST_INSERT_ID(${NOW_MICROS} + ?))
             ON DUPLICATE KEY UPDATE token = LAST_INSERT_ID(GREATEST(token, ${NOW_MICROS}) + ?)`,
      values: [id, count, count],
    }),
    sweep: (limit) => ({ text: `DELETE FROM ${table} WHERE keep_until < ${NOW} ORDER BY id LIMIT ${limit}` }),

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
    drop: tables.map((each) => `DROP TABLE IF EXISTS ${each}`),
    grant: (role) =>
      tables.map((each) => `GRANT SELECT, INSERT, UPDATE, DELETE ON ${each} TO ${quoteAccount(role)}`),
  };
}

/** `user`, which is `user@%`, or `user@host`. */
function quoteAccount(account: string): string {
  const [, user = account, host = '%'] = /^(.+)@([^@]+)$/.exec(account) ?? [];
  return `${quoteIdentifier(user, MARKS)}@${quoteIdentifier(host, MARKS)}`;
}

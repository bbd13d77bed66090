import { createHash } from 'node:crypto';
import type { SqlDialect, Statement } from '../../kit/sql/dialect.ts';
import { quoteIdentifier, quoteTable, type TableName } from '../../kit/sql/options.ts';
import { FENCES_TABLE } from '../../kit/sql/transaction.ts';
import { postgresFences } from './transaction-tables.ts';

const MARKS = '""';
const NOW_MICROS = '(extract(epoch FROM statement_timestamp()) * 1000000)::int8';
const NOW = `${NOW_MICROS} / 1000`;
/** A write that a crash or a failover could undo would free a held lock. This lasts until the statement commits. */
const DURABLY = `CASE WHEN current_setting('synchronous_commit') IN ('off', 'local')
  THEN set_config('synchronous_commit', 'on', true) END`;
/** The server refuses a payload of 8,000 bytes. Notices are ASCII. */
const LONGEST_MESSAGE = 7999;

/** Where the users of one table hear of its changes. It leaves out the schema, which some of them may not spell. */
export function channelOf({ name }: TableName): string {
  return `holdfast_${createHash('sha256').update(name).digest('hex').slice(0, 16)}`;
}

export function postgresDialect(name: TableName): SqlDialect {
  const table = quoteTable(name, MARKS);
  const schemas = name.schema === undefined ? [] : [quoteIdentifier(name.schema, MARKS)];
  const channel = channelOf(name);
  const transactionTables = [postgresFences({ ...name, name: FENCES_TABLE })];
  const tables = [table, ...transactionTables.map(({ quoted }) => quoted)];

  /** `RETURNING` is evaluated for each changed row, so a write that is not applied tells nobody. */
  function change(sql: string, values: (string | number | null)[], message: string | undefined): Statement {
    const text = `${sql} RETURNING written_at, ${DURABLY}`;
    if (message === undefined) return { text, values };
    return {
      text: `${text}, pg_notify('${channel}', $${values.length + 1})`,
      values: [...values, message.slice(0, LONGEST_MESSAGE)],
    };
  }

  return {
    now: `SELECT ${NOW}`,
    read: (id) => ({
      text: `SELECT ${NOW}, version, body, written_at FROM (SELECT) AS always LEFT JOIN ${table} ON id = $1`,
      values: [id],
    }),
    scan: (after, before, limit) => ({
      text: `SELECT ${NOW}, version, body, written_at, id FROM ${table} WHERE id > $1 AND id < $2 ORDER BY id LIMIT $3`,
      values: [after, before, limit],
    }),
    insert: ({ id, version, body, keepMs, message }) =>
      change(
        `INSERT INTO ${table} (id, version, body, written_at, keep_until)
         VALUES ($1, $2, $3, ${NOW}, ${NOW} + $4) ON CONFLICT (id) DO NOTHING`,
        [id, version, body, keepMs],
        message,
      ),
    update: ({ id, version, body, keepMs, message }, oldVersion) =>
      change(
        `UPDATE ${table} SET version = $2, body = $3, written_at = ${NOW}, keep_until = ${NOW} + $4
         WHERE id = $1 AND version = $5`,
        [id, version, body, keepMs, oldVersion],
        message,
      ),
    delete: (id, oldVersion, message) =>
      change(`DELETE FROM ${table} WHERE id = $1 AND version = $2`, [id, oldVersion], message),
    drawTokens: (id, count) => ({
      text: `INSERT INTO ${table} AS counter (id, version, body, written_at, token)
             VALUES ($1, '', '', 0, ${NOW_MICROS} + $2)
             ON CONFLICT (id) DO UPDATE SET token = greatest(counter.token + $2, excluded.token)
             RETURNING token, ${DURABLY}`,
      values: [id, count],
    }),
    sweep: (limit) => ({
      text: `WITH gone AS (DELETE FROM ${table} WHERE id = ANY (ARRAY(
               SELECT id FROM ${table} WHERE keep_until < ${NOW} LIMIT $1 FOR UPDATE SKIP LOCKED)) RETURNING 1)
             SELECT count(*) FROM gone`,
      values: [limit],
    }),

    create: [
      ...schemas.map((schema) => `CREATE SCHEMA IF NOT EXISTS ${schema}`),
      `CREATE TABLE IF NOT EXISTS ${table} (
  id text COLLATE "C" PRIMARY KEY,
  version text NOT NULL,
  body text NOT NULL,
  written_at bigint NOT NULL,
  keep_until bigint,
  token bigint
)`,
    ],
    transactionTables,
    drop: tables.map((each) => `DROP TABLE IF EXISTS ${each}`),
    grant: (role) => [
      ...schemas.map((schema) => `GRANT USAGE ON SCHEMA ${schema} TO ${quoteIdentifier(role, MARKS)}`),
      ...tables.map(
        (each) => `GRANT SELECT, INSERT, UPDATE, DELETE ON ${each} TO ${quoteIdentifier(role, MARKS)}`,
      ),
    ],
  };
}

import { createHash } from 'node:crypto';
import type { SqlDialect, Statement } from '../../kit/sql/dialect.ts';
import { quoteIdentifier, quoteTable, type TableName } from '../../kit/sql/options.ts';
import { FENCES_TABLE } from '../../kit/sql/transaction.ts';
import { postgresModels } from './models.ts';
import { postgresFences } from './transaction-tables.ts';

const MARKS = '""';
const NOW_MICROS = '(extract(epoch FROM statement_timestamp()) * 1000000)::int8';
export const NOW = `${NOW_MICROS} / 1000`;
/** A write that a crash or a failover could undo would free a held lock. This lasts until the statement commits. */
const DURABLY = `CASE WHEN current_setting('synchronous_commit') IN ('off', 'local')
  THEN set_config('synchronous_commit', 'on', true) END`;
/** The server refuses a payload of 8,000 bytes. Notifications are ASCII. */
const LONGEST_MESSAGE = 7999;

/** The channel for a table's notifications. It leaves out the schema, which some clients may not name. */
export function channelOf({ name }: TableName): string {
  return `holdfast_${createHash('sha256').update(name).digest('hex').slice(0, 16)}`;
}

/**
 * Unless the database `storesAnyText`, a record's JSON is written with escapes in place of all but ASCII.
 * `pg_notify` is cast to text because Prisma cannot read a `void`.
 * A scan names its collation because a table that was made from an ORM's model has the database's default.
 */
export function postgresDialect(name: TableName, storesAnyText = true): SqlDialect {
  const table = quoteTable(name, MARKS);
  const schemas = name.schema === undefined ? [] : [quoteIdentifier(name.schema, MARKS)];
  const encode = storesAnyText ? (json: string) => json : escapeJson;
  const channel = channelOf(name);
  const transactionTables = [postgresFences({ ...name, name: FENCES_TABLE })];
  const tables = [table, ...transactionTables.map(({ quoted }) => quoted)];

  const writeMany = batchStatement(table, channel);
  const create = `CREATE TABLE IF NOT EXISTS ${table} (
  id text COLLATE "C" PRIMARY KEY,
  version text NOT NULL,
  body text NOT NULL,
  written_at bigint NOT NULL,
  keep_until bigint,
  token bigint
)`;

  const read = `SELECT ${NOW}, version, body, written_at FROM (SELECT) AS always LEFT JOIN ${table} ON id = $1`;
  const insert = writeStatement(
    `INSERT INTO ${table} (id, version, body, written_at, keep_until)
     VALUES ($1, $2, $3, ${NOW}, ${NOW} + $4) ON CONFLICT (id) DO NOTHING`,
    channel,
  );
  const update = writeStatement(
    `UPDATE ${table} SET version = $2, body = $3, written_at = ${NOW}, keep_until = ${NOW} + $4
     WHERE id = $1 AND version = $5`,
    channel,
  );
  const remove = writeStatement(`DELETE FROM ${table} WHERE id = $1 AND version = $2`, channel);

  return {
    now: `SELECT ${NOW}`,
    identity:
      "SELECT extract(epoch FROM pg_postmaster_start_time()) || ' ' || current_database() AS identity",
    read: (id) => ({ text: read, values: [id] }),
    scan: (after, before, limit) => ({
      text: `SELECT ${NOW}, version, body, written_at, id FROM ${table}
             WHERE id COLLATE "C" > $1 AND id COLLATE "C" < $2 ORDER BY id COLLATE "C" LIMIT $3`,
      values: [after, before, limit],
    }),
    insert: ({ id, version, body, keepMs, message }) => insert([id, version, encode(body), keepMs], message),
    update: ({ id, version, body, keepMs, message }, oldVersion) =>
      update([id, version, encode(body), keepMs, oldVersion], message),
    delete: (id, oldVersion, message) => remove([id, oldVersion], message),
    readMany: (ids) => ({
      text: `SELECT ${NOW}, version, body, written_at, id FROM (SELECT) AS always
             LEFT JOIN ${table} ON id = ANY (ARRAY(SELECT json_array_elements_text($1)))`,
      values: [JSON.stringify(ids)],
    }),
    writeMany: (changes) => ({
      text: writeMany,
      values: [
        JSON.stringify(
          changes.map((each) => {
            const { id, oldVersion: old } = each;
            const message = each.message?.slice(0, LONGEST_MESSAGE);
            if (each.body === undefined) return { id, old, message };
            return { id, old, message, version: each.version, body: encode(each.body), keep: each.keepMs };
          }),
        ),
      ],
    }),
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
      ...schemas
        .filter(() => name.schema !== 'public')
        .map((schema) => `CREATE SCHEMA IF NOT EXISTS ${schema}`),
      create,
    ],
    createChecked: name.schema === undefined ? [unlessElsewhere(name.name, create)] : undefined,
    transactionTables,
    models: () => postgresModels(name),
    drop: tables.map((each) => `DROP TABLE IF EXISTS ${each}`),
    grant: (role) => [
      ...schemas.map((schema) => `GRANT USAGE ON SCHEMA ${schema} TO ${quoteIdentifier(role, MARKS)}`),
      ...tables.map(
        (each) => `GRANT SELECT, INSERT, UPDATE, DELETE ON ${each} TO ${quoteIdentifier(role, MARKS)}`,
      ),
    ],
  };
}

/** `RETURNING` is evaluated for each changed row, so a write that is not applied notifies nobody. */
function writeStatement(sql: string, channel: string) {
  const text = `${sql} RETURNING written_at, ${DURABLY}`;
  return (values: (string | number | null)[], message: string | undefined): Statement => {
    if (message === undefined) return { text, values };
    return {
      text: `${text}, pg_notify('${channel}', $${values.length + 1})::text`,
      values: [...values, message.slice(0, LONGEST_MESSAGE)],
    };
  };
}

/**
 * Inserts go first, and then the rows to update or delete are locked, each in the order of the batch. Batches cannot
 * deadlock: an insert may wait for any writer, but a row lock never waits for an insert, whose row it cannot see.
 */
function batchStatement(table: string, channel: string): string {
  // A subquery is evaluated once, and not for each row.
  const now = `(SELECT ${NOW})`;
  return `WITH change AS (
      SELECT * FROM json_to_recordset($1) AS _ (id text, old text, version text, body text, keep int8, message text)
    ), inserted AS (
      INSERT INTO ${table} (id, version, body, written_at, keep_until)
      SELECT id, version, body, ${now}, ${now} + keep FROM change WHERE old IS NULL
      ON CONFLICT (id) DO NOTHING RETURNING id
    ), locked AS (
      SELECT change.* FROM change,
        LATERAL (SELECT FROM ${table} AS stored WHERE stored.id = change.id AND stored.version = old FOR UPDATE) AS _
      WHERE old IS NOT NULL AND (SELECT count(*) FROM inserted) >= 0
    ), updated AS (
      UPDATE ${table} AS stored
      SET version = locked.version, body = locked.body, written_at = ${now}, keep_until = ${now} + keep
      FROM locked WHERE stored.id = locked.id AND stored.id = ANY (ARRAY(SELECT id FROM locked WHERE body IS NOT NULL))
      RETURNING stored.id
    ), deleted AS (
      DELETE FROM ${table} WHERE id = ANY (ARRAY(SELECT id FROM locked WHERE body IS NULL)) RETURNING id
    )
    SELECT ${now}, id, (SELECT ${DURABLY}) AS durably, CASE WHEN message IS NOT NULL THEN pg_notify('${channel}', message)::text END AS notified
    FROM change JOIN (TABLE inserted UNION ALL TABLE updated UNION ALL TABLE deleted) AS applied USING (id)`;
}

/**
 * The stock search path starts with a schema named after the role, so two roles could each get a table, and would
 * not exclude each other. The advisory lock makes two that start at once take turns.
 */
function unlessElsewhere(name: string, create: string): string {
  const block = `DECLARE other text;
BEGIN
  PERFORM pg_advisory_xact_lock(hashtext('holdfast'), hashtext(${literal(name)}));
  SELECT nspname INTO other FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace
  WHERE relname = ${literal(name)} AND nspname <> current_schema()
    AND (nspname = 'public' OR nspname IN (SELECT rolname FROM pg_roles))
    AND replace(current_setting('search_path'), ' ', '') = '"$user",public';
  IF FOUND THEN
    RAISE 'the schema % already has one, and a second would not exclude its users: choose one with table=%.%',
      other, other, ${literal(name)};
  END IF;
  ${create};
END`;
  return `DO ${literal(block)}`;
}

export function literal(text: string): string {
  return `E'${text.replace(/['\\]/g, '$&$&')}'`;
}

function escapeJson(json: string): string {
  return json.replace(/[\u0080-\uffff]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

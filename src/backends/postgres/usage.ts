// Which kinds of lock other clients are using in this database.

import type { SqlDatabase } from '../../kit/sql/dialect.ts';
import { quoteTable, type TableName } from '../../kit/sql/options.ts';
import { NOW } from './dialect.ts';
import { resolveTable } from './table.ts';

/** Only the session engine's connections have a label after the name. `pg_locks` would cost far more to read. */
const SESSIONS = `SELECT 1 FROM pg_stat_activity
  WHERE datname = current_database() AND application_name LIKE 'holdfast %' LIMIT 1`;
/** Asked first, so that a missing table or privilege puts no error in the server's log. */
const IS_READABLE = `SELECT 1 FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace
  WHERE relname = $1 AND coalesce(nspname = $2, pg_table_is_visible(pg_class.oid))
    AND has_schema_privilege(relnamespace, 'USAGE') AND has_table_privilege(pg_class.oid, 'SELECT')`;

export async function hasSessions(database: SqlDatabase): Promise<boolean> {
  return (await database.run({ text: SESSIONS })).length > 0;
}

export async function hasLeases(
  database: SqlDatabase,
  table: TableName,
  schemas: readonly string[],
): Promise<boolean> {
  const name = schemas.length > 0 ? (await resolveTable(database, table, schemas)).name : table;
  const readable = await database.run({ text: IS_READABLE, values: [name.name, name.schema ?? null] });
  return readable.length > 0 && (await database.run({ text: `SELECT 1 ${fromLiveLeases(name)}` })).length > 0;
}

/** The end of a query that finds one lock's record, if any is recent. The session engine writes none. */
export function fromLiveLeases(name: TableName): string {
  return `FROM ${quoteTable(name, '""')} WHERE id COLLATE "C" > 'lock.' AND id COLLATE "C" < 'lock/' AND keep_until > ${NOW} LIMIT 1`;
}

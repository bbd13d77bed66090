import type { ResolvedTable, SqlDatabase } from '../../kit/sql/dialect.ts';
import type { TableName } from '../../kit/sql/options.ts';
import { postgresDialect } from './dialect.ts';

/**
 * The schemas that have the table, and those of `$2` that exist. A table that is on the connection's own search path
 * comes first: earlier releases ignored the URL's schema, and their locks are there.
 */
const FIND_TABLE = `SELECT getdatabaseencoding(), (
    SELECT nspname FROM pg_namespace
    LEFT JOIN pg_class AS found ON relnamespace = pg_namespace.oid AND relname = $1::text
    LEFT JOIN json_array_elements_text($2) WITH ORDINALITY AS named (schema, place)
      ON nspname = CASE schema WHEN '$user' THEN current_user::text ELSE schema END,
    LATERAL (SELECT pg_table_is_visible(found.oid) AND has_table_privilege(found.oid, 'UPDATE')) AS _ (is_old)
    WHERE is_old OR place IS NOT NULL
    ORDER BY is_old IS NOT TRUE, found.oid IS NULL, place LIMIT 1)`;

/** The table's name as far as it is known without the server. `schemas` are those that the URL names. */
export function declaredTable({ schema, name }: TableName, schemas: readonly string[]): TableName {
  return { schema: schema ?? schemas.find((each) => each !== '$user'), name };
}

/** Asks the server which schema the table is in, and whether the database can store any character. */
export async function resolveTable(
  database: Pick<SqlDatabase, 'run'>,
  table: TableName,
  schemas: readonly string[],
): Promise<ResolvedTable> {
  const isOpen = table.schema === undefined && schemas.length > 0;
  const [[encoding, found] = []] = await database.run(
    isOpen
      ? { text: FIND_TABLE, values: [table.name, JSON.stringify(schemas)] }
      : { text: 'SELECT getdatabaseencoding()::text' },
  );
  const name = typeof found === 'string' ? { ...table, schema: found } : declaredTable(table, schemas);
  return { name, dialect: postgresDialect(name, encoding === 'UTF8' || encoding === 'SQL_ASCII') };
}

import { padToFewSizes, type SqlDialect } from '../../kit/sql/dialect.ts';
import { quoteIdentifier, quoteTable, type TableName } from '../../kit/sql/options.ts';
import { FENCES_TABLE } from '../../kit/sql/transaction.ts';
import { sqlserverFences } from './transaction-tables.ts';

export const DEFAULT_SCHEMA = 'dbo';
export const DESCRIBE = `SELECT CAST(DATABASEPROPERTYEX(DB_NAME(), 'Updateability') AS NVARCHAR(20)) AS access,
  CAST(SERVERPROPERTY('InstanceName') AS NVARCHAR(128)) AS instance_name,
  CAST(SERVERPROPERTY('ServerName') AS NVARCHAR(128)) AS server_name, DB_NAME() AS database_name`;
const MARKS = '[]';
const LONGEST_ID = 63;
const NOW = "DATEDIFF_BIG(MILLISECOND, '1970-01-01', SYSUTCDATETIME())";
const NOW_MICROS = "DATEDIFF_BIG(MICROSECOND, '1970-01-01', SYSUTCDATETIME())";

/** The schema is always spelled out: users with different default schemas must not each get a table. */
export function sqlserverDialect({ schema = DEFAULT_SCHEMA, name }: TableName): SqlDialect {
  const table = quoteTable({ schema, name }, MARKS);
  const createSchema = `CREATE SCHEMA ${quoteIdentifier(schema, MARKS)}`;
  const transactionTables = [sqlserverFences({ schema, name: FENCES_TABLE })];
  const tables = [table, ...transactionTables.map(({ quoted }) => quoted)];
  return {
    now: `SELECT ${NOW} AS now`,
    identity: DESCRIBE,
    read: (id) => ({
      text: `SELECT ${NOW} AS now, version, body, written_at
             FROM (SELECT 1 AS one) AS anchor LEFT JOIN ${table} ON id = @p0`,
      values: [id],
    }),
    scan: (after, before, limit) => ({
      text: `SELECT TOP (${limit}) ${NOW} AS now, version, body, written_at, id
             FROM ${table} WHERE id > @p0 AND id < @p1 ORDER BY id`,
      values: [after, before],
    }),
    insert: ({ id, version, body, keepMs }) => ({
      text: `INSERT INTO ${table} (id, version, body, written_at, keep_until) OUTPUT inserted.written_at
             VALUES (@p0, @p1, @p2, ${NOW}, ${NOW} + @p3)`,
      values: [id, version, body, keepMs],
    }),
    update: ({ id, version, body, keepMs }, oldVersion) => ({
      text: `UPDATE ${table} SET version = @p1, body = @p2, written_at = ${NOW}, keep_until = ${NOW} + @p3
             OUTPUT inserted.written_at WHERE id = @p0 AND version = @p4`,
      values: [id, version, body, keepMs, oldVersion],
    }),
    delete: (id, oldVersion) => ({
      text: `DELETE FROM ${table} OUTPUT deleted.written_at WHERE id = @p0 AND version = @p1`,
      values: [id, oldVersion],
    }),
    drawTokens: (id, count) => ({
      text: `MERGE INTO ${table} WITH (HOLDLOCK) AS counter
             USING (SELECT ${NOW_MICROS} AS micros) AS clock ON counter.id = @p0
             WHEN MATCHED THEN UPDATE SET token = IIF(counter.token > clock.micros, counter.token, clock.micros) + @p1
             WHEN NOT MATCHED THEN INSERT (id, version, body, written_at, token) VALUES (@p0, '', '', 0, clock.micros + @p1)
             OUTPUT inserted.token;`,
      values: [id, count],
    }),
    sweep: (limit) => ({
      text: `DELETE TOP (${limit}) FROM ${table} WHERE keep_until < ${NOW}; SELECT @@ROWCOUNT AS swept`,
    }),

    readMany(ids) {
      // The driver declares each parameter with its value's length, and the server keeps a plan for each declaration.
      // Comparisons ignore trailing spaces, so padding leaves one plan for each size of list.
      const values = padToFewSizes(ids).map((id) => id.padEnd(LONGEST_ID));
      return {
        text: `SELECT ${NOW} AS now, version, body, written_at, id
               FROM (SELECT 1 AS one) AS anchor LEFT JOIN ${table} ON id IN (${values.map((_, i) => `@p${i}`).join(', ')})`,
        values,
      };
    },

    create: [
      // CREATE SCHEMA has to be alone in its batch.
      ...(schema === DEFAULT_SCHEMA
        ? []
        : [`IF SCHEMA_ID(${literal(schema)}) IS NULL EXEC (${literal(createSchema)})`]),
      `IF OBJECT_ID(${literal(table)}) IS NULL CREATE TABLE ${table} (
  id NVARCHAR(63) COLLATE Latin1_General_BIN2 NOT NULL PRIMARY KEY,
  version NVARCHAR(22) COLLATE Latin1_General_BIN2 NOT NULL,
  body NVARCHAR(MAX) NOT NULL,
  written_at BIGINT NOT NULL,
  keep_until BIGINT NULL,
  token BIGINT NULL
)`,
    ],
    transactionTables,
    drop: tables.map((each) => `DROP TABLE IF EXISTS ${each}`),
    grant: (role) =>
      tables.map(
        (each) => `GRANT SELECT, INSERT, UPDATE, DELETE ON ${each} TO ${quoteIdentifier(role, MARKS)}`,
      ),
  };
}

function literal(text: string): string {
  return `N${quoteIdentifier(text, "''")}`;
}

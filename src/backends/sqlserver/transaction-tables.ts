import type { TableDefinition } from '../../kit/sql/dialect.ts';
import { quoteIdentifier, quoteTable, type TableName } from '../../kit/sql/options.ts';

export function sqlserverFences(name: TableName): TableDefinition {
  // Users with different default schemas must not each get a table.
  const quoted = quoteTable({ ...name, schema: name.schema ?? 'dbo' }, '[]');
  const create = `IF OBJECT_ID(N${quoteIdentifier(quoted, "''")}) IS NULL CREATE TABLE ${quoted} (
  id VARCHAR(63) COLLATE Latin1_General_BIN2 PRIMARY KEY,
  token BIGINT NOT NULL
)`;
  return { name, quoted, create };
}

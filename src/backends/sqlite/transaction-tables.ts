import type { TableDefinition } from '../../kit/sql/dialect.ts';
import { quoteTable, type TableName } from '../../kit/sql/options.ts';

export function sqliteFences(name: TableName): TableDefinition {
  const quoted = quoteTable(name, '""');
  const create = `CREATE TABLE IF NOT EXISTS ${quoted} (
  id TEXT PRIMARY KEY,
  token INTEGER NOT NULL
) WITHOUT ROWID`;
  return { name, quoted, create };
}

import type { TableDefinition } from '../../kit/sql/dialect.ts';
import { quoteTable, type TableName } from '../../kit/sql/options.ts';

export function postgresFences(name: TableName): TableDefinition {
  const quoted = quoteTable(name, '""');
  const create = `CREATE TABLE IF NOT EXISTS ${quoted} (
  id text COLLATE "C" PRIMARY KEY,
  token bigint NOT NULL
)`;
  return { name, quoted, create };
}

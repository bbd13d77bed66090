import type { TableDefinition } from '../../kit/sql/dialect.ts';
import type { TableName } from '../../kit/sql/options.ts';
import { quoteOracleTable } from './names.ts';

export function oracleFences(name: TableName): TableDefinition {
  const quoted = quoteOracleTable(name);
  const create = `CREATE TABLE ${quoted} (
  id VARCHAR2(63) PRIMARY KEY,
  token NUMBER(19) NOT NULL
)`;
  return { name, quoted, create };
}

import type { TableDefinition } from '../../kit/sql/dialect.ts';
import { quoteTable, type TableName } from '../../kit/sql/options.ts';

export function mysqlFences(name: TableName): TableDefinition {
  return mysqlTable(name, ['token BIGINT NOT NULL', 'PRIMARY KEY (id)']);
}

export function mysqlTransactionLocks(name: TableName): TableDefinition {
  const columns = ["kind ENUM('lock', 'used') NOT NULL", 'at BIGINT'];
  return mysqlTable(name, [...columns, 'PRIMARY KEY (id, kind)', 'KEY (at)']);
}

function mysqlTable(name: TableName, rest: readonly string[]): TableDefinition {
  const quoted = quoteTable(name, '``');
  const create = `CREATE TABLE IF NOT EXISTS ${quoted} (
  id VARCHAR(63) CHARACTER SET ascii COLLATE ascii_bin NOT NULL,
  ${rest.join(',\n  ')}
) ENGINE = InnoDB`;
  return { name, quoted, create };
}

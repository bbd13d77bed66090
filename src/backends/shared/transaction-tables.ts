// The tables of `holdfast/transaction`, which makes them on first need. `holdfast schema` and `init` cover them too.

import type { TableDefinition } from '../../kit/sql/dialect.ts';
import { quoteIdentifier, quoteTable, type TableName } from '../../kit/sql/options.ts';
import { quoteOracleTable } from './oracle-names.ts';

export const FENCES_TABLE = 'holdfast_fences';
/** Only MySQL needs it: the other servers have locks of their own that end with a transaction. */
export const TRANSACTION_LOCKS_TABLE = 'holdfast_transaction_locks';

export function postgresFences(name: TableName): TableDefinition {
  const quoted = quoteTable(name, '""');
  const create = `CREATE TABLE IF NOT EXISTS ${quoted} (
  id text COLLATE "C" PRIMARY KEY,
  token bigint NOT NULL
)`;
  return { name, quoted, create };
}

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

export function sqlserverFences(name: TableName): TableDefinition {
  // Users with different default schemas must not each get a table.
  const quoted = quoteTable({ ...name, schema: name.schema ?? 'dbo' }, '[]');
  const create = `IF OBJECT_ID(N${quoteIdentifier(quoted, "''")}) IS NULL CREATE TABLE ${quoted} (
  id VARCHAR(63) COLLATE Latin1_General_BIN2 PRIMARY KEY,
  token BIGINT NOT NULL
)`;
  return { name, quoted, create };
}

export function oracleFences(name: TableName): TableDefinition {
  const quoted = quoteOracleTable(name);
  const create = `CREATE TABLE ${quoted} (
  id VARCHAR2(63) PRIMARY KEY,
  token NUMBER(19) NOT NULL
)`;
  return { name, quoted, create };
}

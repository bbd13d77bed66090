import { mysqlTransactions } from '../backends/mysql/transaction.ts';
import { oracleTransactions } from '../backends/oracle/transaction.ts';
import { postgresTransactions } from '../backends/postgres/transaction.ts';
import { sqliteTransactions } from '../backends/sqlite/transaction.ts';
import { sqlserverTransactions } from '../backends/sqlserver/transaction.ts';
import type { DialectName } from '../kit/sql/clients/client.ts';
import type { TransactionDialect } from '../kit/sql/transaction.ts';

export const DIALECTS: Record<DialectName, TransactionDialect> = {
  postgres: postgresTransactions,
  mysql: mysqlTransactions,
  sqlserver: sqlserverTransactions,
  oracle: oracleTransactions,
  sqlite: sqliteTransactions,
};

import type { Backend } from '../../core/contracts.ts';
import { checkOptions } from '../../core/options.ts';
import { sqlBackend } from '../../kit/sql/backend.ts';
import { chooseSource, readSqlOptions, SQL_OPTIONS, type SqlOptions } from '../../kit/sql/options.ts';
import {
  type KnexInstance,
  knexConnector,
  type SequelizeInstance,
  sequelizeConnector,
} from '../../kit/sql/orm.ts';
import type { Address } from '../../kit/url.ts';
import { SqlserverDatabase } from './database.ts';
import { sqlserverDialect } from './dialect.ts';
import { ormSource, poolSource, type Source, urlSource } from './source.ts';

/** How to reach SQL Server: give one of `url`, `pool`, `knex` and `sequelize`. */
export interface SqlserverOptions extends SqlOptions {
  /** A `ConnectionPool` of `mssql`. Locks use its settings, and none of its connections. */
  pool?: { request(...args: never[]): unknown };
  /** Knex with `client: 'mssql'`. Locks connect as it does, outside its pool. */
  knex?: KnexInstance;
  /** Sequelize with `dialect: 'mssql'`. Locks connect as it does, outside its pool. */
  sequelize?: SequelizeInstance;
}

const CLIENTS = ['pool', 'knex', 'sequelize'] as const;

/**
 * Locks on SQL Server: `sp_getapplock`, or with `engine: 'lease'` a row for each name.
 * It has been tested on a simulator, and not yet on a real server.
 */
export function sqlserver(options: SqlserverOptions): Backend {
  const given = checkOptions(options, [...SQL_OPTIONS, ...CLIENTS]);
  const { address, ...settings } = readSqlOptions(given, ['sqlserver']);
  const source = sourceOf(given, address);
  return sqlBackend({
    name: 'sqlserver',
    settings,
    dialect: sqlserverDialect(settings.table),
    openDatabase: (host) => new SqlserverDatabase(source, host),
    openSessions: (_context, store, database) => database.sessions(store),
  });
}

function sourceOf(options: SqlserverOptions, address: Address | undefined): Source {
  const kind = chooseSource(options, ['url', ...CLIENTS]);
  if (address) return urlSource(address);
  if (kind === 'knex') return ormSource(knexConnector(options.knex, 'mssql'));
  if (kind === 'sequelize') return ormSource(sequelizeConnector(options.sequelize, 'mssql'));
  return poolSource(options.pool);
}

import type { Backend } from '../../core/contracts.ts';
import { type Config, readConfig } from '../../kit/config.ts';
import { sqlBackend } from '../../kit/sql/backend.ts';
import { SQL_SETTINGS, type SqlOptions } from '../../kit/sql/options.ts';
import {
  type KnexInstance,
  knexConnector,
  type SequelizeInstance,
  sequelizeConnector,
} from '../../kit/sql/orm.ts';
import { SqlserverDatabase } from './database.ts';
import { sqlserverDialect } from './dialect.ts';
import { ormSource, poolSource, type Source, urlSource } from './source.ts';
import { PARAMS } from './url.ts';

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
  const spec = {
    name: 'sqlserver',
    schemes: ['sqlserver'],
    settings: SQL_SETTINGS,
    clients: CLIENTS,
    params: PARAMS,
  };
  const config = readConfig(spec, options);
  const { settings } = config;
  const source = sourceOf(options, config);
  return sqlBackend({
    name: 'sqlserver',
    config,
    dialect: sqlserverDialect(settings.table),
    openDatabase: (host, openPool) => new SqlserverDatabase(source, settings, host, openPool),
    openSessions: (_context, store, database) => database.sessions(store),
  });
}

function sourceOf(options: SqlserverOptions, { address, client }: Config): Source {
  const kind = client?.option;
  if (address) return urlSource(address);
  if (kind === 'knex') return ormSource(knexConnector(options.knex, 'mssql'));
  if (kind === 'sequelize') return ormSource(sequelizeConnector(options.sequelize, 'mssql'));
  return poolSource(options.pool);
}

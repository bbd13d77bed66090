import type { Backend } from '../../core/contracts.ts';
import { type Config, readConfig } from '../../kit/config.ts';
import { sqlBackend } from '../../kit/sql/backend.ts';
import { checkSettings } from '../../kit/sql/clients/database.ts';
import { readDb } from '../../kit/sql/clients/db-option.ts';
import { SQL_SETTINGS, type SqlOptions } from '../../kit/sql/options.ts';
import {
  type KnexInstance,
  knexConnector,
  type SequelizeInstance,
  sequelizeConnector,
} from '../../kit/sql/orm-connectors.ts';
import { SqlserverClientDatabase } from './client-database.ts';
import { SqlserverDatabase } from './database.ts';
import { sqlserverDialect } from './dialect.ts';
import { ormSource, poolSource, type Source, urlSource } from './source.ts';
import { PARAMS } from './url.ts';

/** How to reach SQL Server. Pass one of `url`, `db`, `pool`, `knex` and `sequelize`. */
export interface SqlserverOptions extends SqlOptions {
  /** A `ConnectionPool` of `mssql`. holdfast copies its settings, and opens connections of its own. */
  pool?: { request(...args: never[]): unknown };
  /** Knex with `client: 'mssql'`. holdfast copies its settings, and opens connections of its own. */
  knex?: KnexInstance;
  /** Sequelize with `dialect: 'mssql'`. holdfast copies its settings, and opens connections of its own. */
  sequelize?: SequelizeInstance;
}

const CLIENTS = ['pool', 'knex', 'sequelize', 'db'] as const;

/**
 * Returns the SQL Server back end. Locks use `sp_getapplock`, or with `engine: 'lease'` the rows of a table. It has
 * been tested only on a simulator.
 */
export function sqlserver(options: SqlserverOptions): Backend {
  const spec = {
    name: 'sqlserver',
    schemes: ['sqlserver'],
    settings: SQL_SETTINGS,
    clients: CLIENTS,
    params: PARAMS,
  };
  const config = readDb(readConfig(spec, options), 'sqlserver');
  const { db, settings } = config;
  const table = { name: 'sqlserver', config, dialect: sqlserverDialect(settings.table) };
  if (db) {
    checkSettings(db, settings);
    return sqlBackend({
      ...table,
      openDatabase: ({ clock }) => new SqlserverClientDatabase(db, settings.table.schema, clock),
    });
  }
  const source = sourceOf(config);
  return sqlBackend({
    ...table,
    openDatabase: (host, openPool) => new SqlserverDatabase(source, settings, host, openPool),
    openSessions: (_context, store, database) => database.sessions(store),
  });
}

function sourceOf({ address, client }: Config): Source {
  const { option, value } = client ?? {};
  if (address) return urlSource(address);
  if (option === 'knex') return ormSource(knexConnector(value, 'mssql'));
  if (option === 'sequelize') return ormSource(sequelizeConnector(value, 'mssql'));
  return poolSource(value);
}

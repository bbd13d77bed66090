import type { Backend } from '../../core/contracts.ts';
import { type Config, readConfig } from '../../kit/config.ts';
import { sqlBackend } from '../../kit/sql/backend.ts';
import { checkSettings } from '../../kit/sql/clients/database.ts';
import { readDb } from '../../kit/sql/clients/db-option.ts';
import type { SqlOptions } from '../../kit/sql/options.ts';
import {
  type KnexInstance,
  knexConnector,
  type SequelizeInstance,
  sequelizeConnector,
} from '../../kit/sql/orm-connectors.ts';
import { clientDialect, MysqlClientDatabase } from './client-database.ts';
import { MysqlDatabase } from './database.ts';
import { mysqlDialect } from './dialect.ts';
import { borrowedSource, ormSource, poolSource, type Source, urlSource } from './source.ts';
import { CONFIG } from './url.ts';

/** How to reach MySQL or MariaDB. Pass one of `url`, `db`, `pool`, `connection`, `knex` and `sequelize`. */
export interface MysqlOptions extends SqlOptions {
  /** A pool of `mysql2` or `mysql2/promise`. holdfast copies its settings, and opens connections of its own. */
  pool?: { getConnection(...args: never[]): unknown };
  /** One connection of `mysql2` or `mysql2/promise`. Waits then poll, and a session lock has no `lease`. */
  connection?: { execute(...args: never[]): unknown };
  /** Another name for `connection`. */
  client?: MysqlOptions['connection'];
  /** Knex with `client: 'mysql2'`. holdfast copies its settings, and opens connections of its own. */
  knex?: KnexInstance;
  /** Sequelize with `dialect: 'mysql'`. holdfast copies its settings, and opens connections of its own. */
  sequelize?: SequelizeInstance;
  /**
   * Allows session locks behind a proxy. Set it only if the proxy keeps each client on one connection to the primary.
   * It may also be a parameter of the URL.
   */
  pooler?: 'session';
}

/** Returns the MySQL and MariaDB back end. Locks use `GET_LOCK`, or with `engine: 'lease'` the rows of a table. */
export function mysql(options: MysqlOptions): Backend {
  const config = readDb(readConfig(CONFIG, options), 'mysql');
  const { db, settings } = config;
  if (db) {
    checkSettings(db, settings);
    return sqlBackend({
      name: 'mysql',
      config,
      dialect: clientDialect(settings.table),
      openDatabase: ({ clock }) => new MysqlClientDatabase(db, settings.table, clock),
      isInUse: (engine, database) => (database as MysqlClientDatabase).isInUse(engine),
    });
  }
  const source = sourceOf(config);
  return sqlBackend({
    name: 'mysql',
    config,
    dialect: mysqlDialect(settings.table, source.takesScripts),
    openDatabase: (host, openPool) => new MysqlDatabase(source, settings, host, openPool),
    isInUse: (engine, database) => (database as MysqlDatabase).isInUse(engine),
    openSessions: (context, store, database) => database.sessions(context, store),
  });
}

function sourceOf({ address, client, settings }: Config<typeof CONFIG.settings>): Source {
  if (address) return urlSource(address);
  const { option, value } = client ?? {};
  if (option === 'pool')
    return poolSource(value, settings.engine === 'session' || settings.table.schema === undefined);
  if (option === 'knex') return ormSource(knexConnector(value, 'mysql2'));
  if (option === 'sequelize') return ormSource(sequelizeConnector(value, 'mysql'));
  return borrowedSource(value);
}

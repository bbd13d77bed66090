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
import { MysqlDatabase } from './database.ts';
import { mysqlDialect } from './dialect.ts';
import { connectionSource, ormSource, poolSource, type Source, urlSource } from './source.ts';

/** How to reach MySQL or MariaDB: give one of `url`, `pool`, `connection`, `knex` and `sequelize`. */
export interface MysqlOptions extends SqlOptions {
  /** A pool of `mysql2` or `mysql2/promise`. Locks use its settings, and none of its connections. */
  pool?: { getConnection(...args: never[]): unknown };
  /** One connection of `mysql2` or `mysql2/promise`. Waits then poll, and a session lock has no `lease`. */
  connection?: { execute(...args: never[]): unknown };
  /** Another name for `connection`. */
  client?: MysqlOptions['connection'];
  /** Knex with `client: 'mysql2'`. Locks connect as it does, outside its pool. */
  knex?: KnexInstance;
  /** Sequelize with `dialect: 'mysql'`. Locks connect as it does, outside its pool. */
  sequelize?: SequelizeInstance;
}

const CLIENTS = ['pool', 'connection', 'client', 'knex', 'sequelize'] as const;
const PARAMS = {
  passed: [
    'ssl',
    'sslaccept',
    'useSSL',
    'sslmode',
    'socket',
    'unix_socket',
    'socketPath',
    'user',
    'password',
    'schema',
    'host',
    'port',
    'database',
  ],
};

/** Locks on MySQL or MariaDB: `GET_LOCK`, or with `engine: 'lease'` a row for each name. */
export function mysql(options: MysqlOptions): Backend {
  const spec = {
    name: 'mysql',
    schemes: ['mysql', 'mariadb'],
    settings: SQL_SETTINGS,
    clients: CLIENTS,
    params: PARAMS,
  };
  const config = readConfig(spec, options);
  const { settings } = config;
  const source = sourceOf(options, config);
  return sqlBackend({
    name: 'mysql',
    config,
    dialect: mysqlDialect(settings.table),
    openDatabase: (host) => new MysqlDatabase(source, host),
    openSessions: (context, store, database) => database.sessions(context, store),
  });
}

function sourceOf(options: MysqlOptions, { address, client }: Config): Source {
  const kind = client?.option;
  if (address) return urlSource(address);
  if (kind === 'pool') return poolSource(options.pool);
  if (kind === 'knex') return ormSource(knexConnector(options.knex, 'mysql2'));
  if (kind === 'sequelize') return ormSource(sequelizeConnector(options.sequelize, 'mysql'));
  return connectionSource(client?.value);
}

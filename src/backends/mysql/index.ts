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

/** Locks on MySQL or MariaDB: `GET_LOCK`, or with `engine: 'lease'` a row for each name. */
export function mysql(options: MysqlOptions): Backend {
  const given = checkOptions(options, [...SQL_OPTIONS, ...CLIENTS]);
  const { address, ...settings } = readSqlOptions(given, ['mysql', 'mariadb']);
  const source = sourceOf(given, address);
  return sqlBackend({
    name: 'mysql',
    settings,
    dialect: mysqlDialect(settings.table),
    openDatabase: (host) => new MysqlDatabase(source, host),
    openSessions: (context, store, database) => database.sessions(context, store),
  });
}

function sourceOf(options: MysqlOptions, address: Address | undefined): Source {
  const kind = chooseSource(options, ['url', ...CLIENTS]);
  if (address) return urlSource(address);
  if (kind === 'pool') return poolSource(options.pool);
  if (kind === 'knex') return ormSource(knexConnector(options.knex, 'mysql2'));
  if (kind === 'sequelize') return ormSource(sequelizeConnector(options.sequelize, 'mysql'));
  return connectionSource(options[kind]);
}

import type { Backend } from '../../core/contracts.ts';
import { invalid } from '../../core/errors.ts';
import { type Config, readConfig } from '../../kit/config.ts';
import { sqlBackend } from '../../kit/sql/backend.ts';
import { readDb } from '../../kit/sql/clients/db-option.ts';
import { SQL_SETTINGS, type SqlOptions } from '../../kit/sql/options.ts';
import {
  type KnexInstance,
  knexConnector,
  type SequelizeInstance,
  sequelizeConnector,
} from '../../kit/sql/orm-connectors.ts';
import { OracleDatabase } from './database.ts';
import { oracleDialect } from './dialect.ts';
import { borrowedSource, ormSource, poolSource, type Source, urlSource } from './source.ts';
import { PARAMS } from './url.ts';

/** How to reach Oracle. Pass one of `url`, `db`, `pool`, `connection`, `knex` and `sequelize`. */
export interface OracleOptions extends SqlOptions {
  /** A pool of `oracledb`, with a `poolMax` of 3 or more. holdfast borrows at most about half of its connections. */
  pool?: { getConnection(...args: never[]): unknown };
  /** One connection of `oracledb`. Waits then poll. */
  connection?: { execute(...args: never[]): unknown };
  /** Another name for `connection`. */
  client?: OracleOptions['connection'];
  /** Knex with `client: 'oracledb'`. holdfast copies its settings, and opens connections of its own. */
  knex?: KnexInstance;
  /** Sequelize with `dialect: 'oracle'`. holdfast copies its settings, and opens connections of its own. */
  sequelize?: SequelizeInstance;
}

const CLIENTS = ['pool', 'connection', 'client', 'knex', 'sequelize', 'db'] as const;

/**
 * Returns the Oracle back end. Locks use `DBMS_LOCK`, or with `engine: 'lease'` the rows of a table. It has been
 * tested only on a simulator.
 */
export function oracle(options: OracleOptions): Backend {
  const spec = {
    name: 'oracle',
    schemes: ['oracle'],
    settings: SQL_SETTINGS,
    clients: CLIENTS,
    params: PARAMS,
  };
  const config = readDb(readConfig(spec, options), 'oracle');
  if (config.db)
    throw invalid(`${config.db.library} does not show its oracledb pool: give that pool, or a url`);
  const { settings } = config;
  const source = sourceOf(config);
  return sqlBackend({
    name: 'oracle',
    config,
    dialect: oracleDialect(settings),
    openDatabase: (host, openPool) => new OracleDatabase(source, settings, host, openPool),
    openSessions: (context, store, database) => database.sessions(context, store),
  });
}

function sourceOf({ address, client }: Config): Source {
  const { option, value } = client ?? {};
  if (address) return urlSource(address);
  if (option === 'pool') return poolSource(value);
  if (option === 'knex') return ormSource(knexConnector(value, 'oracledb'));
  if (option === 'sequelize') return ormSource(sequelizeConnector(value, 'oracle'));
  return borrowedSource(value);
}

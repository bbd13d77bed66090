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
import { OracleDatabase } from './database.ts';
import { oracleDialect } from './dialect.ts';
import { borrowedSource, ormSource, poolSource, type Source, urlSource } from './source.ts';
import { PARAMS } from './url.ts';

/** How to reach Oracle: give one of `url`, `pool`, `connection`, `knex` and `sequelize`. */
export interface OracleOptions extends SqlOptions {
  /** A pool of `oracledb`, with a `poolMax` of 3 or more. Locks borrow about half of it at most. */
  pool?: { getConnection(...args: never[]): unknown };
  /** One connection of `oracledb`. Waits then poll. */
  connection?: { execute(...args: never[]): unknown };
  /** Another name for `connection`. */
  client?: OracleOptions['connection'];
  /** Knex with `client: 'oracledb'`. Locks connect as it does, outside its pool. */
  knex?: KnexInstance;
  /** Sequelize with `dialect: 'oracle'`. Locks connect as it does, outside its pool. */
  sequelize?: SequelizeInstance;
}

const CLIENTS = ['pool', 'connection', 'client', 'knex', 'sequelize'] as const;

/**
 * Locks on Oracle: `DBMS_LOCK`, or with `engine: 'lease'` a row for each name.
 * It has been tested on a simulator, and not yet on a real server.
 */
export function oracle(options: OracleOptions): Backend {
  const spec = {
    name: 'oracle',
    schemes: ['oracle'],
    settings: SQL_SETTINGS,
    clients: CLIENTS,
    params: PARAMS,
  };
  const config = readConfig(spec, options);
  const { settings } = config;
  const source = sourceOf(options, config);
  return sqlBackend({
    name: 'oracle',
    config,
    dialect: oracleDialect(settings),
    openDatabase: (host, openPool) => new OracleDatabase(source, settings, host, openPool),
    openSessions: (context, store, database) => database.sessions(context, store),
  });
}

function sourceOf(options: OracleOptions, { address, client }: Config): Source {
  const kind = client?.option;
  if (address) return urlSource(address);
  if (kind === 'pool') return poolSource(options.pool);
  if (kind === 'knex') return ormSource(knexConnector(options.knex, 'oracledb'));
  if (kind === 'sequelize') return ormSource(sequelizeConnector(options.sequelize, 'oracle'));
  return borrowedSource(client?.value);
}

import type { Backend } from '../../core/contracts.ts';
import { readConfig } from '../../kit/config.ts';
import { choice } from '../../kit/settings.ts';
import { sqlBackend } from '../../kit/sql/backend.ts';
import { SQL_SETTINGS, type SqlOptions } from '../../kit/sql/options.ts';
import type { KnexInstance, SequelizeInstance } from '../../kit/sql/orm.ts';
import { postgresAdmin } from './admin.ts';
import { BorrowedDatabase } from './borrowed-database.ts';
import { PostgresConnector } from './connector.ts';
import { PostgresDatabase } from './database.ts';
import { postgresDialect } from './dialect.ts';
import type { BorrowedPgClient } from './driver.ts';
import { isTooManyConnections } from './errors.ts';
import { postgresInspector } from './inspector.ts';
import { keyOf } from './keys.ts';
import { toApplicationName } from './label.ts';
import { PARAMS } from './params.ts';
import { PostgresSession } from './session.ts';
import { USER_SOURCES, urlSources } from './sources.ts';
import { declaredTable, resolveTable } from './table.ts';
import { schemasOf } from './url.ts';
import { hasLeases, hasSessions } from './usage.ts';

/**
 * Give one of `url`, `pool`, `client`, `knex` and `sequelize`. Locks live on a `client` itself. For the others holdfast
 * opens a few connections of its own with the same settings. It never changes or closes yours.
 */
export interface PostgresOptions extends SqlOptions {
  /** A `Pool` of the `pg` package. Its connect hooks run on our connections too. */
  pool?: object;
  /** A `Client` of the `pg` package, which you connect. Waits then poll, and a session lock has no `lease`. */
  client?: object;
  /** A Knex instance with `client: 'pg'`. */
  knex?: KnexInstance;
  /** A Sequelize 6 instance with `dialect: 'postgres'`. */
  sequelize?: SequelizeInstance;
  /** Promises that the pooler in the way keeps each client on one server connection. Also a URL parameter. */
  pooler?: 'session';
}

const SPEC = {
  name: 'postgres',
  schemes: ['postgres'],
  settings: { ...SQL_SETTINGS, pooler: choice(['session']) },
  clients: Object.keys(USER_SOURCES),
  params: PARAMS,
};

/** Locks on PostgreSQL: its advisory locks, or with `engine: 'lease'` the rows of a table. */
export function postgres(options: PostgresOptions): Backend {
  const config = readConfig(SPEC, options);
  const { settings, address, client } = config;
  const sources = address
    ? urlSources(address)
    : [USER_SOURCES[client?.option as keyof typeof USER_SOURCES](client?.value)];
  const schemas = address ? schemasOf(address.params) : [];
  const borrowed = client?.option === 'client' ? (client.value as BorrowedPgClient) : undefined;
  return sqlBackend({
    name: 'postgres',
    config,
    dialect: postgresDialect(declaredTable(settings.table, schemas)),
    resolveTable: (database) => resolveTable(database, settings.table, schemas),
    isInUse: (engine, database) =>
      engine === 'session' ? hasSessions(database) : hasLeases(database, settings.table, schemas),
    openDatabase({ clock }, openPool) {
      const connector = new PostgresConnector(sources, settings.pooler === 'session', clock);
      const database = borrowed
        ? new BorrowedDatabase(borrowed, connector)
        : new PostgresDatabase(connector, settings, openPool);
      return Object.assign(database, postgresAdmin(connector, settings, schemas));
    },
    openSessions: (context, store, database) => ({
      modes: ['shared', 'exclusive'],
      hasLeases: !borrowed,
      borrowedClient: borrowed,
      timing: { maxWaitMs: 5000 },
      store,
      inspector: postgresInspector(database),
      key: keyOf,
      isTooManyConnections,
      connect: (options) =>
        database instanceof BorrowedDatabase
          ? database.openSession(options)
          : PostgresSession.open(database.connector, database, toApplicationName(context), options),
    }),
  });
}

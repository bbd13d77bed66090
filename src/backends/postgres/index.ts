import type { Backend } from '../../core/contracts.ts';
import { readConfig } from '../../kit/config.ts';
import { choice } from '../../kit/settings.ts';
import { sqlBackend } from '../../kit/sql/backend.ts';
import type { Client } from '../../kit/sql/clients/client.ts';
import { checkSettings } from '../../kit/sql/clients/database.ts';
import { readDb } from '../../kit/sql/clients/db-option.ts';
import { SQL_SETTINGS, type SqlConfig, type SqlOptions } from '../../kit/sql/options.ts';
import type { KnexInstance, SequelizeInstance } from '../../kit/sql/orm-connectors.ts';
import type { TableSource } from '../../kit/sql/table.ts';
import { postgresAdmin } from './admin.ts';
import { BorrowedDatabase } from './borrowed-database.ts';
import { PostgresClientDatabase } from './client-database.ts';
import { PostgresConnector } from './connector.ts';
import { PostgresDatabase } from './database.ts';
import { postgresDialect } from './dialect.ts';
import type { BorrowedPgClient } from './driver.ts';
import { isTooManyConnections } from './errors.ts';
import { postgresInspector } from './inspector.ts';
import { keyOf } from './keys.ts';
import { toApplicationName } from './label.ts';
import { PARAMS } from './params.ts';
import { PinnedSession } from './pinned-session.ts';
import { PostgresSession } from './session.ts';
import { USER_SOURCES, urlSources } from './sources.ts';
import { declaredTable, resolveTable } from './table.ts';
import { schemasOf } from './url.ts';
import { hasLeases, hasSessions } from './usage.ts';

/**
 * How to reach PostgreSQL. Pass one of `url`, `db`, `pool`, `client`, `knex` and `sequelize`. With `client`, locks
 * are held on that connection. With a pool, holdfast copies its settings and opens a few connections of its own. It
 * never changes or closes yours.
 */
export interface PostgresOptions extends SqlOptions {
  /** A `Pool` of the `pg` package. Its connect hooks run on holdfast's connections too. */
  pool?: object;
  /** A `Client` of the `pg` package, which you connect. Waits then poll, and a session lock has no `lease`. */
  client?: object;
  /** A Knex instance with `client: 'pg'`. */
  knex?: KnexInstance;
  /** A Sequelize 6 instance with `dialect: 'postgres'`. */
  sequelize?: SequelizeInstance;
  /**
   * Allows session locks behind a pooler such as PgBouncer. Set it only if the pooler keeps each client on one server
   * connection. It may also be a parameter of the URL.
   */
  pooler?: 'session';
}

const SPEC = {
  name: 'postgres',
  schemes: ['postgres'],
  settings: { ...SQL_SETTINGS, pooler: choice(['session']) },
  clients: [...Object.keys(USER_SOURCES), 'db'],
  params: PARAMS,
};

/** Returns the PostgreSQL back end. Locks are advisory locks, or with `engine: 'lease'` the rows of a table. */
export function postgres(options: PostgresOptions): Backend {
  const config = readDb(readConfig(SPEC, options), 'postgres');
  if (config.db) return throughClient(config.db, config);
  const { settings, address, client } = config;
  const sources = address
    ? urlSources(address)
    : [USER_SOURCES[client?.option as keyof typeof USER_SOURCES](client?.value)];
  const schemas = address ? schemasOf(address.params) : [];
  const borrowed = client?.option === 'client' ? (client.value as BorrowedPgClient) : undefined;
  return sqlBackend({
    ...tableOf(config, schemas),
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

function throughClient(db: Client, config: SqlConfig): Backend {
  // Session locks take one of the pool's connections, and the work needs another.
  checkSettings(db, config.settings, (db.pinnableConnections ?? 0) > 1);
  return sqlBackend({
    ...tableOf(config, []),
    openDatabase: ({ clock }) => new PostgresClientDatabase(db, config.settings.table.schema, clock),
    openSessions: (_context, store, database) => ({
      modes: ['shared', 'exclusive'],
      hasLeases: false,
      maxConnections: 1,
      timing: { pingMs: 2000 },
      store,
      inspector: postgresInspector(database),
      key: keyOf,
      connect: (options) => PinnedSession.open(db, options),
    }),
  });
}

function tableOf(config: SqlConfig, schemas: readonly string[]): TableSource & { name: string } {
  const { table } = config.settings;
  return {
    name: 'postgres',
    config,
    dialect: postgresDialect(declaredTable(table, schemas)),
    resolveTable: (database) => resolveTable(database, table, schemas),
    isInUse: (engine, database) =>
      engine === 'session' ? hasSessions(database) : hasLeases(database, table, schemas),
  };
}

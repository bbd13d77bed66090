import type { Backend } from '../../core/contracts.ts';
import { readConfig } from '../../kit/config.ts';
import { choice } from '../../kit/settings.ts';
import { sqlBackend } from '../../kit/sql/backend.ts';
import { SQL_SETTINGS, type SqlOptions } from '../../kit/sql/options.ts';
import type { KnexInstance, SequelizeInstance } from '../../kit/sql/orm.ts';
import type { Address } from '../../kit/url.ts';
import { PostgresDatabase } from './database.ts';
import { postgresDialect } from './dialect.ts';
import type { LentPgClient } from './driver.ts';
import { postgresInspector } from './inspector.ts';
import { keyOf } from './keys.ts';
import { toLabel } from './label.ts';
import { LentDatabase } from './lent-database.ts';
import { PostgresSession } from './session.ts';
import { FROM_USERS, fromAddress } from './sources.ts';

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
  /** Your word that the pooler in the way keeps each client on one server connection. Also a URL parameter. */
  pooler?: 'session';
}

const CLIENTS = Object.keys(FROM_USERS) as (keyof typeof FROM_USERS)[];
const SPEC = {
  name: 'postgres',
  schemes: ['postgres'],
  settings: { ...SQL_SETTINGS, pooler: choice(['session']) },
  clients: CLIENTS,
  params: {
    passed: [
      'host',
      'port',
      'user',
      'password',
      'options',
      'schema',
      'ssl',
      'sslmode',
      'sslrootcert',
      'sslcert',
      'sslkey',
    ],
  },
};

/** Locks on PostgreSQL: its advisory locks, or with `engine: 'lease'` the rows of a table. */
export function postgres(options: PostgresOptions): Backend {
  const config = readConfig(SPEC, options);
  const { settings, address, client } = config;
  const { pooler } = settings;
  const kind = client?.option as (typeof CLIENTS)[number] | undefined;
  const source = kind ? FROM_USERS[kind](client?.value) : fromAddress(address as Address);
  return sqlBackend({
    name: 'postgres',
    config,
    dialect: postgresDialect(settings.table),
    openDatabase({ clock }) {
      const route = { source, clock, isSessionPooler: pooler === 'session' };
      return kind === 'client'
        ? new LentDatabase(client?.value as LentPgClient, route, settings)
        : new PostgresDatabase(route, settings);
    },
    openSessions: (context, store, database) => ({
      modes: ['shared', 'exclusive'],
      hasLeases: kind !== 'client',
      borrowedClient: kind === 'client' ? (client?.value as object) : undefined,
      timing: { maxWaitMs: 5000 },
      store,
      inspector: postgresInspector(database),
      key: keyOf,
      connect: (terms) =>
        database instanceof LentDatabase
          ? database.openSession(terms)
          : PostgresSession.open(database.route, database, toLabel(context), terms),
    }),
  });
}

import type { Backend, Context } from '../../core/contracts.ts';
import type { Store } from '../../core/store.ts';
import { storeEngine } from '../../engines/lease/index.ts';
import { type SessionAdapter, type SessionEngine, sessionEngine } from '../../engines/session/index.ts';
import { Clock } from '../../util/clock.ts';
import { ClientPool } from '../pool.ts';
import { BATCH } from '../store/batch.ts';
import { sqlSetup } from './admin.ts';
import { connectionLimits, type OpenPool, onSessions } from './connections.ts';
import type { SqlDatabase, SqlDialect } from './dialect.ts';
import type { SqlConfig, SqlSettings } from './options.ts';
import { SqlStore } from './store.ts';
import { SqlTable } from './table.ts';

/** Without batches each request takes a round trip, and a renewal waits behind this many on each connection. */
const UNBATCHED_PER_CONNECTION = 8;
/** Session locks are pipelined on connections of their own. */
const SESSION_IN_FLIGHT = 256;

/** What is particular to one SQL server. Neither `open` does any I/O. */
interface SqlServer<Database extends SqlDatabase> {
  readonly name: string;
  /** From `readConfig`, with `SQL_SETTINGS` among the settings. */
  readonly config: SqlConfig;
  readonly dialect: SqlDialect;
  /** `openPool` keeps to `maxConnections`. It is not for a connection that the user lent. */
  openDatabase(host: DatabaseHost, openPool: OpenPool): Database;
  /** Absent where the server has no session locks. The engine closes `store`, which closes `database`. */
  openSessions?(context: Context, store: Store, database: Database): SessionAdapter;
}

/** The part of a `Context` that exists without a `Locks`, as under `holdfast init`. */
export type DatabaseHost = Pick<Context, 'clock' | 'owner'>;

export interface SqlAccess extends SqlSettings {
  openDatabase(host: DatabaseHost): SqlDatabase;
}

/** A back end with the engine that the settings ask for. */
export function sqlBackend<Database extends SqlDatabase>(server: SqlServer<Database>): Backend {
  const { name, config, dialect } = server;
  const { settings } = config;
  const limits = connectionLimits(settings);
  const openSessions = settings.engine === 'session' ? server.openSessions : undefined;
  const perConnection = dialect.writeMany ? BATCH.maxSize : UNBATCHED_PER_CONNECTION;
  const openDatabase = (host: DatabaseHost): Database =>
    server.openDatabase(
      host,
      (connector, maxSize = Infinity) =>
        new ClientPool(connector, host.clock, Math.min(limits.statements, maxSize)),
    );
  return {
    name,
    maxInFlight: openSessions ? SESSION_IN_FLIGHT : limits.statements * perConnection,
    access: { ...settings, openDatabase } satisfies SqlAccess,
    open(context) {
      const database =
        openSessions && limits.isShared
          ? server.openDatabase(context, (connector) => onSessions(() => engine, connector))
          : openDatabase(context);
      const store = new SqlStore(new SqlTable(database, dialect, settings), limits);
      if (!openSessions) return storeEngine(context, store);
      const adapter = withLimit(openSessions(context, store, database), limits.sessions);
      const engine: SessionEngine = sessionEngine(adapter, context);
      return engine;
    },
    setup: sqlSetup(dialect, config, () => openDatabase({ clock: new Clock(), owner: 'setup' })),
  };
}

function withLimit(adapter: SessionAdapter, limit: number | undefined): SessionAdapter {
  if (limit === undefined || adapter.borrowedClient) return adapter;
  return { ...adapter, maxConnections: Math.min(limit, adapter.maxConnections ?? limit) };
}

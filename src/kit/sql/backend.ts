import { accessKind } from '../../core/access.ts';
import type { Backend, Context, Engine, TransactionLocks } from '../../core/contracts.ts';
import type { Store } from '../../core/store.ts';
import { storeEngine } from '../../engines/lease/index.ts';
import { type SessionAdapter, type SessionEngine, sessionEngine } from '../../engines/session/index.ts';
import { Clock } from '../../util/clock.ts';
import { ignore } from '../../util/errors.ts';
import { ClientPool } from '../pool.ts';
import { BATCH } from '../store/batch.ts';
import { sqlSetup } from './admin.ts';
import { connectionLimits, type OpenPool, onSessions } from './connections.ts';
import type { SqlDatabase } from './dialect.ts';
import type { SqlSettings } from './options.ts';
import { checkOtherEngine, hasWarnedOfOtherEngine, warnOfOtherEngine } from './other-engine.ts';
import { SqlStore } from './store.ts';
import { SqlTable, type TableSource } from './table.ts';

/** Without batches each request takes a round trip, and a renewal waits behind this many on each connection. */
const UNBATCHED_PER_CONNECTION = 8;
/** Session locks are pipelined on connections of their own. */
const SESSION_IN_FLIGHT = 256;

/** What is particular to one SQL server. Neither `open` does any I/O. */
interface SqlServer<Database extends SqlDatabase> extends TableSource {
  readonly name: string;
  /** `openPool` keeps to `maxConnections`. It is not for a connection of the user's. */
  openDatabase(host: DatabaseHost, openPool: OpenPool): Database;
  /** Absent where the server has no session locks. The engine closes `store`, which closes `database`. */
  openSessions?(context: Context, store: Store, database: Database): SessionAdapter;
}

/** The part of a `Context` that exists without a `Locks`, as under `holdfast init`. */
export type DatabaseHost = Pick<Context, 'clock' | 'owner'>;

export interface SqlAccess extends SqlSettings {
  openDatabase(host: DatabaseHost): SqlDatabase;
}

export const SQL_ACCESS = accessKind<SqlAccess>('sql');

/** A back end with the engine that the settings ask for. */
export function sqlBackend<Database extends SqlDatabase>(server: SqlServer<Database>): Backend {
  const { name, config, dialect } = server;
  const { settings } = config;
  const limits = connectionLimits(settings);
  const openSessions = settings.engine === 'session' ? server.openSessions : undefined;
  const perConnection = dialect.writeMany ? BATCH.maxSize : UNBATCHED_PER_CONNECTION;
  const openDatabase = (host: DatabaseHost, onShortage?: () => void): Database =>
    server.openDatabase(
      host,
      (connector, maxSize = Infinity) =>
        new ClientPool(connector, host.clock, Math.min(limits.statements, maxSize), onShortage),
    );

  async function warnIfMixed(database: SqlDatabase): Promise<void> {
    const found = server.isInUse && (await checkOtherEngine(server.isInUse, settings.engine, database));
    if (found?.level === 'warning') warnOfOtherEngine(settings.engine);
  }

  return {
    name,
    maxInFlight: openSessions ? SESSION_IN_FLIGHT : limits.statements * perConnection,
    options: config.options,
    access: SQL_ACCESS.wrap({ ...settings, openDatabase }),
    open(context) {
      const openOnSessions = () =>
        server.openDatabase(context, (connector) => onSessions(() => engine, connector));
      const onShortage = openSessions && (() => engine.onTooManyConnections());
      const database = openSessions && limits.isShared ? openOnSessions() : openDatabase(context, onShortage);
      const store = new SqlStore(new SqlTable(database, server), dialect, limits);
      if (!openSessions) return warnsWhenReady(storeEngine(context, store), () => warnIfMixed(database));
      const adapter = withLimit(openSessions(context, store, database), limits.sessions);
      const engine: SessionEngine = sessionEngine(adapter, context);
      if (dialect.identity)
        Object.assign(engine, { transactionLocks: transactionLocks(name, dialect.identity, database) });
      if (!server.isInUse) return engine;
      // On the connection that `ready` has just opened, so that the check needs none of its own.
      return warnsWhenReady(engine, () => {
        const onSession = openOnSessions();
        return warnIfMixed(onSession).finally(() => onSession.close());
      });
    },
    setup: sqlSetup(server, () => openDatabase({ clock: new Clock(), owner: 'setup' })),
  };
}

/** The check is only advice, so its failure does not fail `connect`. */
function warnsWhenReady(engine: Engine, check: () => Promise<void>): Engine {
  const ready = engine.ready.bind(engine);
  engine.ready = async () => {
    await ready();
    if (!hasWarnedOfOtherEngine()) await check().catch(ignore);
  };
  return engine;
}

function withLimit(adapter: SessionAdapter, limit: number | undefined): SessionAdapter {
  if (limit === undefined || adapter.borrowedClient) return adapter;
  return { ...adapter, maxConnections: Math.min(limit, adapter.maxConnections ?? limit) };
}

function transactionLocks(server: string, identityQuery: string, database: SqlDatabase): TransactionLocks {
  let known: string | undefined;
  return {
    server,
    identityQuery,
    translate: async (lock) => lock,
    async hasIdentity(row) {
      // A restart or a failover may have changed it, so a difference is checked afresh.
      if (known !== row.join()) known = (await database.run({ text: identityQuery }))[0]?.join();
      return known === row.join();
    },
  };
}

import type { Backend, Context } from '../../core/contracts.ts';
import type { Store } from '../../core/store.ts';
import { storeEngine } from '../../engines/lease/index.ts';
import { type SessionAdapter, sessionEngine } from '../../engines/session/index.ts';
import { Clock } from '../../util/clock.ts';
import { sqlSetup } from './admin.ts';
import type { SqlDatabase, SqlDialect } from './dialect.ts';
import type { SqlSettings } from './options.ts';
import { SqlStore } from './store.ts';
import { SqlTable } from './table.ts';

/** What is particular to one SQL server. Neither `open` does any I/O. */
interface SqlServer<Database extends SqlDatabase> {
  readonly name: string;
  readonly settings: SqlSettings;
  readonly dialect: SqlDialect;
  openDatabase(host: DatabaseHost): Database;
  /** Closing `store`, which the engine does, closes `database`. */
  openSessions(context: Context, store: Store, database: Database): SessionAdapter;
}

/** The part of a `Context` that exists without a `Locks`, as under `holdfast init`. */
export type DatabaseHost = Pick<Context, 'clock' | 'owner'>;

export interface SqlAccess extends SqlSettings {
  openDatabase(host: DatabaseHost): SqlDatabase;
}

/** A back end with the engine that the settings ask for. */
export function sqlBackend<Database extends SqlDatabase>(server: SqlServer<Database>): Backend {
  const { name, settings, dialect } = server;
  return {
    name,
    access: { ...settings, openDatabase: (host) => server.openDatabase(host) } satisfies SqlAccess,
    open(context) {
      const database = server.openDatabase(context);
      const store = new SqlStore(new SqlTable(database, dialect, settings));
      return settings.engine === 'lease'
        ? storeEngine(context, store)
        : sessionEngine(server.openSessions(context, store, database), context);
    },
    setup: sqlSetup(dialect, settings, () => server.openDatabase({ clock: new Clock(), owner: 'setup' })),
  };
}

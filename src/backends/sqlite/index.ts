import { isBusy } from '../../kit/sql/sqlite.ts';
import { defineStore, type StoreDefinition } from '../../kit/store/define.ts';
import { admin, place } from './admin.ts';
import { adopt, connect, errors } from './client.ts';
import { rows } from './rows.ts';
import { configure, SETTINGS } from './settings.ts';

/** A database of `node:sqlite`, better-sqlite3, libsql or `bun:sqlite`. */
export interface SqliteDatabase {
  exec(text: string): unknown;
  prepare(text: string): unknown;
}

/** Pass `url` or `db`. */
export interface SqliteOptions {
  /** `sqlite:///absolute/app.db` or `sqlite:relative/app.db`. The file is made if it is missing. */
  url?: string;
  /** Your own database, or Drizzle on one. It is never closed, and keeps its settings. */
  db?: SqliteDatabase | { $client: SqliteDatabase };
  /** The driver that opens `url`. The whole process must use the same one. Default: the only one available. */
  driver?: 'node:sqlite' | 'better-sqlite3' | 'libsql' | 'bun:sqlite';
  /** Default: `holdfast_locks`. */
  table?: string;
  /** Whether to create the table when it is first needed. Default: `true`. */
  createSchema?: boolean;
}

/** Returns the SQLite back end, for the processes of one machine. Locks are the rows of a table. */
export const sqlite: StoreDefinition<SqliteOptions> = defineStore({
  name: 'sqlite',
  title: 'SQLite',
  schemes: ['sqlite', 'sqlite3'],
  settings: SETTINGS,
  clients: ['db'],
  configure,
  place,
  connect: (target, _, scope) => connect(target, scope),
  adopt,
  isBusy,
  errors,
  // SQLite reads the machine's clock itself, so a faked `Date` does not move it.
  clock: { source: 'server' },
  maxRecordBytes: 2 ** 20,
  ...rows,
  admin,
});

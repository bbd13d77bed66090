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

/** Give `url` or `db`. */
export interface SqliteOptions {
  /** `sqlite:///absolute/app.db` or `sqlite:relative/app.db`. The file is made if it is missing. */
  url?: string;
  /** Your own database, or Drizzle on one. It is never closed, and keeps its settings. */
  db?: SqliteDatabase | { $client: SqliteDatabase };
  /** What opens `url`. It must be what the rest of the process uses. Default: the only one that is there. */
  driver?: 'node:sqlite' | 'better-sqlite3' | 'libsql' | 'bun:sqlite';
  /** Default: `holdfast_locks`. */
  table?: string;
  /** Whether to create the table on first need. Default: `true`. */
  createSchema?: boolean;
}

/** Locks as rows of a SQLite table, for the processes of one machine. */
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

import { resolve } from 'node:path';
import { invalid } from '../../core/errors.ts';
import type { Config } from '../../kit/config.ts';
import { choice } from '../../kit/settings.ts';
import { SQL_SETTINGS } from '../../kit/sql/options.ts';
import type { Address } from '../../kit/url.ts';

export type DriverName = 'node:sqlite' | 'better-sqlite3' | 'libsql' | 'bun:sqlite';

export const SETTINGS = {
  driver: choice(['node:sqlite', 'better-sqlite3', 'libsql', 'bun:sqlite'], { isForConnecting: true }),
  table: SQL_SETTINGS.table,
  createSchema: SQL_SETTINGS.createSchema,
};

export interface SqliteTarget {
  /** Absolute. Empty with a user's database. */
  readonly path: string;
  readonly driver: DriverName | undefined;
  readonly table: string;
  readonly createSchema: boolean;
}

export function configure({ settings, address }: Config<typeof SETTINGS>): SqliteTarget {
  const { driver, table, createSchema } = settings;
  if (table.schema !== undefined)
    throw invalid('on SQLite, table takes no schema: it is in the main database');
  return { path: address ? pathIn(address) : '', driver, table: table.name, createSchema };
}

function pathIn({ hosts, user, path }: Address): string {
  if (/^\/?:memory:$/.test(path))
    throw invalid("a database in memory is private to its connection: pass it as db, or use 'memory:'");
  // SQLite would take `file:` for a URI, and no shell has expanded `~`.
  if (hosts.length > 0 || user !== undefined || /^$|^\/?(file:|~\/)|\/$|\0/.test(path))
    throw invalid('a sqlite: URL names a file: write sqlite:///absolute/app.db, or sqlite:relative/app.db');
  return resolve(path.replace(/^\/(?=[a-z]:\/)/i, ''));
}

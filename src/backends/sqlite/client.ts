import { existsSync, statSync } from 'node:fs';
import { isBuiltin } from 'node:module';
import { dirname } from 'node:path';
import { invalid, permanentError } from '../../core/errors.ts';
import type { ConnectScope } from '../../kit/connector.ts';
import { isInstalled, loadDriver } from '../../kit/driver.ts';
import { type ErrorRule, permanent } from '../../kit/errors.ts';
import { isBusy, type SqliteConnection, sqliteConnectionOf } from '../../kit/sql/sqlite.ts';
import { quote } from '../../util/text.ts';
import type { DriverName, SqliteTarget } from './settings.ts';
import { LockTable } from './table.ts';

type Constructor = new (path: string) => SqliteConnection;
/** The packages export the class itself. */
type Driver = Constructor & { DatabaseSync?: Constructor; Database?: Constructor };

const DATABASES =
  'a database of node:sqlite (from Node 22.16), better-sqlite3, libsql or bun:sqlite, or Drizzle on one';

export async function connect(target: SqliteTarget, scope: ConnectScope): Promise<LockTable> {
  const { path } = target;
  if (!existsSync(dirname(path)))
    throw permanentError(`the folder ${quote(dirname(path))} does not exist: make it, or correct the URL`);
  const name = target.driver ?? (await onlyDriver());
  if (name.includes(':') && name !== builtInDriver() && !isBuiltin(name))
    throw permanentError(`this runtime has no ${name}: choose another driver, such as better-sqlite3`);
  const driver = await loadDriver<Driver>('sqlite', name);
  const db = new (driver.DatabaseSync ?? driver.Database ?? driver)(path);
  scope.onClose(() => db.close());
  if (!sqliteConnectionOf(db)) throw permanentError(`${name} is too old: holdfast needs ${DATABASES}`);
  db.exec('PRAGMA busy_timeout = 0');
  // The journal mode is stored in the file, so only a new file's is ours to choose.
  if (!statSync(path, { throwIfNoEntry: false })?.size) useWriteAheadLog(db);
  return new LockTable(db, target);
}

export function adopt(given: unknown, target: SqliteTarget): () => LockTable {
  const db = sqliteConnectionOf(given);
  if (db) return () => new LockTable(db, target);
  throw invalid(`db must be ${DATABASES}, not ${quote(given)}; with another library, give a sqlite: URL`);
}

export function errors({ path, table }: SqliteTarget): ErrorRule[] {
  const file = path ? quote(path) : 'the SQLite database';
  const access = 'let this user write to the file and its folder';
  return [
    [/readonly database/, permanent(`${file} is read-only; ${access}, and open it for writing`)],
    [/unable to open/i, permanent(`${file} cannot be opened; check the path, and ${access}`)],
    [
      /not a database/,
      permanent(`${file} is encrypted, or not a database; open it yourself and pass it as db`),
    ],
    [/disk image is malformed/, permanent(`${file} is damaged; restore it, or keep locks in another file`)],
    [
      /is not open|closed database|Database has closed/,
      permanent(`${file} has been closed; close the locks before it`),
    ],
    [/no such table/, permanent(`the table ${quote(table)} is missing; run \`holdfast init\``)],
    [
      /no such column|no column named/,
      permanent(`the table ${quote(table)} is not holdfast's; name another`),
    ],
  ];
}

/**
 * Two copies of SQLite in one process cannot see each other's locks on a file, so a wrong guess could corrupt it.
 * @see https://sqlite.org/howtocorrupt.html#multiple_copies_of_sqlite_linked_into_the_same_application
 */
async function onlyDriver(): Promise<DriverName> {
  const builtIn = builtInDriver();
  const found: DriverName[] = builtIn ? [builtIn] : [];
  for (const name of ['better-sqlite3', 'libsql'] as const) if (await isInstalled(name)) found.push(name);
  const [first, second] = found;
  if (!first) throw permanentError('the sqlite back end needs Node 22.16, or a driver: npm install libsql');
  if (!second) return first;
  const choices = found.map((name) => `?driver=${name}`).join(' or ');
  throw invalid(
    `there are several SQLite drivers: add the one that this process uses to the URL, ${choices}`,
  );
}

function builtInDriver(): DriverName | undefined {
  if (process.versions.bun) return 'bun:sqlite';
  return isBuiltin('node:sqlite') ? 'node:sqlite' : undefined;
}

function useWriteAheadLog(db: SqliteConnection): void {
  try {
    db.exec('PRAGMA journal_mode = WAL');
  } catch (error) {
    // Another process is setting the file up. Locks work in whichever mode it chooses.
    if (!isBusy(error)) throw error;
  }
}

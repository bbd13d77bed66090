// SQLite's four drivers, which the back end and the client adapters share. All of them are synchronous.

import { transientError } from '../../core/errors.ts';
import { messageOf } from '../../util/errors.ts';

/** A database of `node:sqlite`, better-sqlite3, libsql or `bun:sqlite`. */
export interface SqliteConnection {
  exec(text: string): unknown;
  prepare(text: string): Statement;
  close(): unknown;
  /** `node:sqlite` has `isTransaction`, from Node 22.16. The others have `inTransaction`. */
  readonly inTransaction?: boolean;
  readonly isTransaction?: boolean;
  /** A method on `node:sqlite`, and absent on `bun:sqlite`. */
  readonly open?: unknown;
}

interface Statement {
  /** Whether it returns rows. Only the drivers that need to be told have it. */
  readonly reader?: boolean;
  all(...values: unknown[]): unknown[];
  run(...values: unknown[]): unknown;
}

export type SqliteRow = Record<string, unknown>;

/** The drivers disagree on codes, but all pass SQLite's messages on. The last is better-sqlite3's, during `iterate()`. */
const BUSY = /database (table |schema )?is locked|statements in progress|connection is busy/;
/** Also flushes the folder, without which a commit in the default journal mode can be undone by a power cut. */
const SYNCHRONOUS_EXTRA = 3;

/** Returns `given` if it is a connection, or the connection under Drizzle. */
export function sqliteConnectionOf(given: unknown): SqliteConnection | undefined {
  const db = Object(Object(given).$client ?? given);
  const hasMethods = typeof db.exec === 'function' && typeof db.prepare === 'function';
  return hasMethods && ('inTransaction' in db || 'isTransaction' in db) ? db : undefined;
}

export function isBusy(error: unknown): boolean {
  return BUSY.test(messageOf(error));
}

export function isInTransaction(db: SqliteConnection): boolean {
  checkOpen(db);
  return db.inTransaction ?? db.isTransaction ?? false;
}

export function execute(statement: Statement, values: readonly unknown[] = []): SqliteRow[] {
  if (statement.reader !== false) return statement.all(...values) as SqliteRow[];
  statement.run(...values);
  return [];
}

export function readPragma(db: SqliteConnection, name: string): unknown {
  checkOpen(db);
  return Object.values(execute(db.prepare(`PRAGMA ${name}`))[0] ?? {})[0];
}

/**
 * Runs `work` in a transaction of its own, and flushes a write to the disk. Where it would have to wait, for another
 * connection or for the user's transaction on this one, it throws an error that `isBusy`, and has changed nothing.
 */
export function transact<T>(db: SqliteConnection, kind: 'read' | 'write', work: () => T): T {
  if (isInTransaction(db)) {
    throw transientError(
      'the database is locked by a transaction on the connection that holdfast was given: call holdfast before BEGIN or after COMMIT',
    );
  }
  return withoutWaiting(db, () =>
    kind === 'read'
      ? commit(db, 'BEGIN; PRAGMA schema_version', work)
      : withPragma(db, 'synchronous', SYNCHRONOUS_EXTRA, () => commit(db, 'BEGIN IMMEDIATE', work)),
  );
}

/** Has `work` fail at once if the database is busy. SQLite's own wait would block the event loop. */
export function withoutWaiting<T>(db: SqliteConnection, work: () => T): T {
  return withPragma(db, 'busy_timeout', 0, work);
}

/** `begin` takes the file's lock, because libsql leaves a prepared statement running if it finds the file locked. */
function commit<T>(db: SqliteConnection, begin: string, work: () => T): T {
  try {
    db.exec(begin);
    const result = work();
    db.exec('COMMIT');
    return result;
  } catch (error) {
    if (isInTransaction(db)) db.exec('ROLLBACK');
    throw error;
  }
}

/** libsql panics if a closed database is used. */
function checkOpen(db: SqliteConnection): void {
  if (db.open === false) throw new Error('the database is not open');
}

/** Nothing else runs during `work`, so the user never sees the change. */
function withPragma<T>(db: SqliteConnection, name: string, value: number, work: () => T): T {
  const usual = Number(readPragma(db, name));
  if (usual === value) return work();
  db.exec(`PRAGMA ${name} = ${value}`);
  try {
    return work();
  } finally {
    db.exec(`PRAGMA ${name} = ${usual}`);
  }
}

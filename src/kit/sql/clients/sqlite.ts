import { invalid } from '../../../core/errors.ts';
import { Clock } from '../../../util/clock.ts';
import { keepAlive } from '../../../util/keep-alive.ts';
import { synchronousRunner } from '../../synchronous.ts';
import {
  execute,
  isBusy,
  isInTransaction,
  type SqliteConnection,
  type SqliteRow,
  sqliteConnectionOf,
  transact,
  withoutWaiting,
} from '../sqlite.ts';
import { type Adapter, settle } from './client.ts';
import { ALREADY_OPEN } from './drivers.ts';

/** The connections whose open transaction was begun here. Another call waits for it to end. */
const begunHere = new WeakSet<SqliteConnection>();

/** A database of `node:sqlite`, better-sqlite3, libsql or `bun:sqlite`, or Drizzle on one. */
export const sqlite: Adapter = (given) => {
  const db = sqliteConnectionOf(given);
  if (!db) return undefined;
  const run = synchronousRunner(new Clock(), isBusy);

  /** The first attempt is made at once: during a pause, other code's statements would join the open transaction. */
  const whenFree = async <T>(attempt: () => T): Promise<T> => {
    try {
      return withoutWaiting(db, attempt);
    } catch (error) {
      if (!isBusy(error)) throw error;
      return keepAlive.during(run(() => withoutWaiting(db, attempt)));
    }
  };

  const begin = (): void => {
    if (isInTransaction(db))
      throw begunHere.has(db)
        ? new Error('the database is locked by another transaction')
        : invalid(ALREADY_OPEN);
    db.exec('BEGIN IMMEDIATE');
    begunHere.add(db);
  };

  const end = (text: string): void => {
    db.exec(text);
    begunHere.delete(db);
  };

  return {
    library: 'SQLite',
    server: 'sqlite',
    kind: 'connection',
    connection: () => db,
    query: (text, values) => whenFree(() => query(db, text, values)),
    queryAlone: (text, values) =>
      keepAlive.during(
        run(() => transact(db, isSelect(text) ? 'read' : 'write', () => query(db, text, values))),
      ),
    async transact(work) {
      await whenFree(begin);
      return settle(() => work(given), {
        commit: () => whenFree(() => end('COMMIT')),
        rollback: async () => end('ROLLBACK'),
      });
    },
  };
};

function query(db: SqliteConnection, text: string, values: unknown[]): SqliteRow[] {
  if (values.length > 0 || isSelect(text))
    return execute(db.prepare(text), values.map(toBound)).map(withBuffers);
  // A prepared write that found the file locked would stay running in libsql, and block the commit.
  db.exec(text);
  return [];
}

/** The drivers bind a number as a float, which a text column would store as `1.0`. */
function toBound(value: unknown): unknown {
  return Number.isSafeInteger(value) ? BigInt(value as number) : value;
}

/** libsql returns bytes as an `ArrayBuffer`, which it cannot bind. */
function withBuffers(row: SqliteRow): SqliteRow {
  for (const [name, value] of Object.entries(row))
    if (value instanceof ArrayBuffer) row[name] = Buffer.from(value);
  return row;
}

function isSelect(text: string): boolean {
  return text.startsWith('SELECT');
}

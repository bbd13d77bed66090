import { quoteIdentifier } from '../../kit/sql/options.ts';
import { execute, type SqliteConnection, type SqliteRow, transact } from '../../kit/sql/sqlite.ts';
import { messageOf } from '../../util/errors.ts';
import type { SqliteTarget } from './settings.ts';

/** A stored format. Without a rowid, our inserts leave the user's `last_insert_rowid()` alone. */
export function createTable(table: string): string {
  return `CREATE TABLE IF NOT EXISTS ${quoteIdentifier(table, '""')} (
  id TEXT PRIMARY KEY,
  body TEXT NOT NULL,
  version TEXT NOT NULL,
  written_at INTEGER NOT NULL,
  keep_ms INTEGER
) WITHOUT ROWID`;
}

/** The table of records on one connection, with its prepared statements. */
export class LockTable {
  readonly db: SqliteConnection;
  /** Quoted, and never a temporary or attached table of the same name. */
  readonly name: string;
  readonly #target: SqliteTarget;
  readonly #statements = new Map<string, ReturnType<SqliteConnection['prepare']>>();

  constructor(db: SqliteConnection, target: SqliteTarget) {
    this.db = db;
    this.name = `main.${quoteIdentifier(target.table, '""')}`;
    this.#target = target;
  }

  /** Runs `work` in one transaction, and creates the table if it turns out to be missing. */
  async transact<T>(kind: 'read' | 'write', work: () => T): Promise<T> {
    try {
      return transact(this.db, kind, work);
    } catch (error) {
      if (!this.#target.createSchema || !messageOf(error).includes('no such table')) throw error;
      transact(this.db, 'write', () => this.db.exec(createTable(this.#target.table)));
      return transact(this.db, kind, work);
    }
  }

  query<Row = SqliteRow>(text: string, ...values: unknown[]): Row[] {
    const statement = this.#statements.get(text) ?? this.db.prepare(text);
    // A statement that fails is not kept, since libsql does not reset it.
    this.#statements.delete(text);
    const rows = execute(statement, values);
    this.#statements.set(text, statement);
    return rows as Row[];
  }

  /** In epoch milliseconds. `unixepoch('subsec')` would need SQLite 3.42. */
  now(): number {
    return Number(this.query("SELECT round((julianday('now') - 2440587.5) * 86400000) AS now")[0]?.now);
  }
}

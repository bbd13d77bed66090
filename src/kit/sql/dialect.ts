import type { Finding } from '../../core/contracts.ts';
import type { Inbox } from '../../engines/lease/index.ts';
import type { TableName } from './options.ts';

/**
 * One SQL server's statements for the table of records. Its columns are `id` (the primary key: up to 63 ASCII
 * characters, compared as bytes), `version` (22 ASCII characters), `body` (up to 300 KiB of any Unicode, kept
 * exactly), and the 64-bit integers `written_at`, `keep_until` and `token`. Times are the server's clock in epoch
 * milliseconds. Each statement is one round trip that commits by itself.
 */
export interface SqlDialect {
  /** The row `now`, without the table. */
  readonly now: string;
  /** One row, with or without a record: `now, version, body, written_at`. */
  read(id: string): Statement;
  /** The columns of `read` and then `id`, for the first `limit` ids strictly between the bounds, in order. */
  scan(after: string, before: string, limit: number): Statement;
  /** The row `written_at`, or no row if the id is taken. */
  insert(write: Write): Statement;
  /** The row `written_at`, or no row unless the record had `oldVersion`. */
  update(write: Write, oldVersion: string): Statement;
  /** Any row, or no row unless the record had `oldVersion`. */
  delete(id: string, oldVersion: string, message: string | undefined): Statement;
  /**
   * Raises `token` in the row `id` to the greater of itself and the clock in microseconds, plus `count`, making the
   * row if need be. Gives the row `token`. The clock keeps tokens growing if somebody empties the table.
   */
  drawTokens(id: string, count: number): Statement;
  /** Deletes up to `limit` records whose `keep_until` has passed. */
  sweep(limit: number): Statement;

  /** What makes the table, in order. Each may fail if its work is already done. */
  readonly create: readonly string[];
  /** The tables of `holdfast/transaction`, in the same schema as this one. */
  readonly transactionTables: readonly TableDefinition[];
  /** What removes all the tables. */
  readonly drop: readonly string[];
  /** What lets `role` take locks and use all the tables. */
  grant(role: string): readonly string[];
}

export interface TableDefinition {
  readonly name: TableName;
  readonly quoted: string;
  /** It may fail if the table is already there. */
  readonly create: string;
}

/** SQL in the driver's own placeholder style. Users' text goes only in `values`. */
export interface Statement {
  readonly text: string;
  readonly values?: readonly (string | number | null)[];
}

export interface Write {
  readonly id: string;
  readonly version: string;
  readonly body: string;
  /** `keep_until` is this long after `written_at`, or null with it. */
  readonly keepMs: number | null;
  /** For every `SqlDatabase.listen`, if the write is applied. A dialect that cannot push ignores it. */
  readonly message: string | undefined;
}

/** A row's columns by position. Numbers may be strings or bigints. */
export type Row = readonly unknown[];

/** The way to a SQL server. It connects on first need, and does not keep the process alive. */
export interface SqlDatabase {
  /**
   * Rejects only with a `LockError` whose `cause` is the driver's error, and gives up on a silent server.
   * Where the server has no `RETURNING`, this is where a count of changed rows becomes a row or none.
   */
  run(statement: Statement): Promise<readonly Row[]>;
  /** Whether the driver's error says that the table or its schema is not there. */
  isMissingTable(cause: unknown): boolean;
  /** As `LeaseStore.listen`. */
  listen?(inbox: Inbox): boolean;
  /** This server's own hazards. The table and the clock are checked for it. */
  diagnose?(): Promise<Finding[]>;
  /** Leaves a user's own client open. */
  close(): Promise<void>;
}

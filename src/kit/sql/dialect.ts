import type { Finding, Place } from '../../core/contracts.ts';
import type { Inbox } from '../../engines/lease/index.ts';
import type { Models } from './models.ts';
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
  /** One row of text that tells this server and database from any other. Absent unless transaction locks exclude session locks. */
  readonly identity?: string;
  /** One row, with or without a record: `now, version, body, written_at`. */
  read(id: string): Statement;
  /** The columns of `read` and then `id`, for the first `limit` ids strictly between the bounds, in order. */
  scan(after: string, before: string, limit: number): Statement;
  /** The row `written_at`, or no row if the id is taken. Here and in `update`, an empty row leaves the time unknown. */
  insert(write: Write): Statement;
  /** The row `written_at`, or no row unless the record had `oldVersion`. */
  update(write: Write, oldVersion: string): Statement;
  /** Any row, or no row unless the record had `oldVersion`. */
  delete(id: string, oldVersion: string, message: string | undefined): Statement;
  /**
   * Raises `token` in the row `id` to the greater of itself and the clock in microseconds, plus `count`, making the
   * row if need be. Returns the row `token`. The clock keeps tokens growing if somebody empties the table.
   */
  drawTokens(id: string, count: number): Statement;
  /** Deletes up to `limit` records whose `keep_until` has passed. Returns the row `count`; no row means none. */
  sweep(limit: number): Statement;

  /** The columns of `scan` for those of the distinct `ids` that exist, in any order. If none does, one row with only `now`. */
  readMany?(ids: readonly string[]): Statement;
  /**
   * Applies each change under its own condition, and returns the row `written_at, id` for each that was applied.
   * The ids are distinct and ascending. Lock rows in that order, so that two clients' batches cannot deadlock.
   */
  writeMany?(changes: readonly RowChange[]): Statement;

  /** The statements that create the table, in order. Each may fail if its work is already done. */
  readonly create: readonly string[];
  /** Takes the place of `create` when holdfast runs it, where it must first check the database's other tables. */
  readonly createChecked?: readonly string[] | undefined;
  /** The tables of `holdfast/transaction`, in the same schema as this one. */
  readonly transactionTables?: readonly TableDefinition[];
  /** Describes all the tables for `holdfast schema --format`. */
  readonly models?: () => Models;
  /** The statements that drop all the tables. */
  readonly drop: readonly string[];
  /** The statements that let `role` take locks and use all the tables. Absent where the server has no roles. */
  grant?(role: string): readonly string[];
}

/** The table of records as the server has it. */
export interface ResolvedTable {
  readonly name: TableName;
  readonly dialect: SqlDialect;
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

/** An insert if it has no `oldVersion`, a delete if it has no `body`, and otherwise an update. */
export type RowChange =
  | (Write & { readonly oldVersion: string | undefined })
  | (Pick<Write, 'id' | 'message'> & { readonly oldVersion: string; readonly body?: undefined });

/** A row's columns by position. Numbers may be strings or bigints. */
export type Row = readonly unknown[];

/** The connections to a SQL server. It connects on first need, and does not keep the process alive. */
export interface SqlDatabase {
  /**
   * Rejects only with a `LockError` whose `cause` is the driver's error, and gives up on a silent server.
   * Where the server has no `RETURNING`, this is where a count of changed rows becomes a row or none.
   */
  run(statement: Statement): Promise<readonly Row[]>;
  /** Whether the driver's error says that the table or its schema is not there. */
  isMissingTable(cause: unknown): boolean;
  /** Whether the driver's error says that the statement lost a race and was rolled back. It is then repeated. */
  isRolledBack?(cause: unknown): boolean;
  /** As `LeaseStore.listen`. */
  listen?(inbox: Inbox): boolean;
  /** Says where the table is, or would be created. The kit adds the table's name and the engine. */
  locate?(): Promise<Omit<Place, 'engine'>>;
  /** Returns the tightest limit on this login's connections, and how many of them are in use. */
  countConnections?(): Promise<{ limit: number; used: number }>;
  /** Looks for this server's own hazards. The kit checks the parameters, the table, the clock and the headroom. */
  diagnose?(): Promise<Finding[]>;
  /** Leaves a user's own client open. */
  close(): Promise<void>;
}

/** Repeats the first id until the count is a power of two, for a server that compiles each size of list afresh. */
export function padToFewSizes(ids: readonly string[]): string[] {
  return Array.from(
    { length: 2 ** Math.ceil(Math.log2(ids.length)) },
    (_, i) => ids[i] ?? (ids[0] as string),
  );
}

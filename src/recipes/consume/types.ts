import type { Held } from '../../core/types.ts';

/** A row's id. It names the row's lock. */
export type RowId = string | number | bigint | Uint8Array;

/** A row is unfinished while it is `unprocessed` or `working`. */
export type RowState = 'unprocessed' | 'working' | 'processed' | 'failed';

/** Rows to share among workers. `tableRows` makes one for a table; write your own for anything else. */
export interface RowSource<Row, Id extends RowId = RowId> {
  /** A row's lock is the mutex `name:id`, so all workers must agree on it. */
  readonly name: string;
  /** Returns up to `limit` ids of unfinished rows after `after`, in order. An empty page means the end. */
  next(page: { after: Id | undefined; limit: number }): PromiseLike<readonly Id[]> | readonly Id[];
  /**
   * Sets the state of a row, unless it is finished. For `'working'`, it returns the row, or nothing if the row is
   * finished: `consume` calls it after locking, to check that no other worker has done the row.
   */
  mark(id: Id, state: RowState): PromiseLike<Row | null | undefined> | Row | null | undefined;
}

/** Does one row's work. Throwing fails the row, and returning `LATER` leaves it for a later call. */
export type RowHandler<Row> = (row: Row, held: Held) => unknown;

/** What one call of `consume` did. Rows that other workers finished are not counted. */
export interface ConsumeCounts {
  /** The handler returned. */
  processed: number;
  /** The handler threw. `onProgress` gets the error. */
  failed: number;
  /** Put back as unprocessed, because the handler returned `LATER` or was stopped. */
  deferred: number;
  /** Left as working, because the lock was lost while the handler ran. */
  lost: number;
}

/** The outcome of one row. */
export interface ConsumeProgress<Id extends RowId = RowId> {
  readonly id: Id;
  /** The count to which this row was added. */
  readonly outcome: keyof ConsumeCounts;
  /** What the handler threw. */
  readonly error?: unknown;
  /** The totals so far, including this row. */
  readonly counts: ConsumeCounts;
}

/** Settings for `consume`. */
export interface ConsumeOptions<Id extends RowId = RowId> {
  /** How many rows this call works on at once. Default: 1. */
  concurrency?: number;
  /** Stops `consume` taking rows, and aborts the handlers' `held.signal`. It resolves when they have ended. */
  signal?: AbortSignal;
  /** Called for each row that was handled. Its errors are ignored. */
  onProgress?: (progress: ConsumeProgress<Id>) => unknown;
}

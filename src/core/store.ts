/**
 * Records with a conditional write, and a counter: all that the recipes and a lease back end need.
 * Keys are a `Resource`'s. Failures come from `transientError` or `permanentError`, and no call hangs for ever.
 * @experimental
 */
export interface Store {
  /** Set where the server has no clock. Times are then the wall clock of whichever client wrote or read. */
  readonly maxClockSkewMs?: number | undefined;
  /** Set for a store in this process. Its conflicts are retried at once: under fake timers a pause never ends. */
  readonly isLocal?: boolean | undefined;
  /** Reads a record. It must see every write that has been acknowledged. */
  read(key: string): Promise<Snapshot>;
  /**
   * Applies `change` if the record still has `version`, or is still absent when that is `undefined`.
   * `applied: false` means that it certainly was not. When a driver's own retry leaves that in doubt,
   * throw a transient error.
   */
  write(key: string, version: string | undefined, change: Change): Promise<WriteResult>;
  /** Returns a safe integer greater than every earlier one, even after a restart of the server. */
  nextToken(): Promise<number>;
  /** Yields the records whose keys start with `prefix`, a page at a time. */
  scan(prefix: string): AsyncIterable<Snapshot & { readonly key: string }>;
  /**
   * Deletes some of the records that have outlived `keepMs`, and returns `true` if more are likely to be left.
   * Absent where the server deletes them itself.
   */
  sweep?(): Promise<boolean> | Promise<void>;
  close(): Promise<void>;
}

/** A record as it was read. */
export interface Snapshot {
  readonly stored: Stored | undefined;
  /** The server's clock at the read, in epoch milliseconds. A coarse clock is rounded down. */
  readonly now: number;
}

/** A record that exists. */
export interface Stored {
  /** JSON of up to 300 KiB, to be returned exactly. */
  readonly body: string;
  /** Never repeats for a key, even after the record has been deleted. */
  readonly version: string;
  /** The server's clock at the write, in epoch milliseconds. A coarse clock is rounded up. */
  readonly writtenAt: number;
}

/** The new body of a record, or its deletion. */
export interface Change {
  /** `undefined` deletes the record. */
  readonly body: string | undefined;
  /** The record may be deleted this long after the write, and never sooner. Absent: kept for ever. */
  readonly keepMs?: number | undefined;
}

/** The outcome of a conditional write. */
export interface WriteResult {
  readonly applied: boolean;
  /** The record as it is now, if the same round trip returned it. It saves the next read. */
  readonly current?: Snapshot | undefined;
}

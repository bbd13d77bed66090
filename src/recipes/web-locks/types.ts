/** Any number of `shared` holders, or one `exclusive`. */
export type LockMode = 'shared' | 'exclusive';

/** Settings for one request. Pass at most one of `ifAvailable`, `steal` and `signal`. */
export interface LockOptions {
  /** Default: `'exclusive'`. */
  mode?: LockMode;
  /** If the lock is busy, calls the callback with `null` instead of waiting. */
  ifAvailable?: boolean;
  /** Ends every hold on the name, whose requests reject with an `AbortError`. */
  steal?: boolean;
  /** Ends the wait with `signal.reason`. It has no effect once the callback has been called. */
  signal?: AbortSignal;
}

/** The specification's `Lock`. */
export interface WebLock {
  readonly name: string;
  readonly mode: LockMode;
  /** Not in the specification: aborts when the lock is stolen or lost, and on `close()`. */
  readonly signal: AbortSignal;
}

/** The work to do under the lock, which is held until it settles. It gets `null` only with `ifAvailable`. */
export type LockGrantedCallback<T> = (lock: WebLock | null) => T;

/** A hold or a waiting request. */
export interface LockInfo {
  name: string;
  mode: LockMode;
  /** The same for all requests of one `LockManager`. */
  clientId: string;
}

/** What `query` found. */
export interface LockManagerSnapshot {
  /** The holds of every process. */
  held: LockInfo[];
  /** The waiting requests of this `LockManager` only, in order for each name. */
  pending: LockInfo[];
}

/** The interface of `navigator.locks`. */
export interface LockManager {
  /** Runs the callback under the exclusive lock, releases the lock, and returns the callback's result. */
  request<T>(name: string, callback: LockGrantedCallback<T>): Promise<Awaited<T>>;
  /** The same, with options. */
  request<T>(name: string, options: LockOptions, callback: LockGrantedCallback<T>): Promise<Awaited<T>>;
  /** Returns the holders and the waiters. It may be out of date by the time you read it. */
  query(): Promise<LockManagerSnapshot>;
}

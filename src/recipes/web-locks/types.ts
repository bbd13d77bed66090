/** Any number of `shared` holders, or one `exclusive`. */
export type LockMode = 'shared' | 'exclusive';

/** Settings for one request. `ifAvailable`, `steal` and `signal` exclude each other. */
export interface LockOptions {
  /** Default: `'exclusive'`. */
  mode?: LockMode;
  /** Calls back with `null` instead of waiting. */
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
  /** In every process. */
  held: LockInfo[];
  /** Of this `LockManager` only, in order for each name. */
  pending: LockInfo[];
}

/** The interface of `navigator.locks`. */
export interface LockManager {
  /** Calls back under the exclusive lock, and settles as the callback does, once the lock is released. */
  request<T>(name: string, callback: LockGrantedCallback<T>): Promise<Awaited<T>>;
  /** The same, with options. */
  request<T>(name: string, options: LockOptions, callback: LockGrantedCallback<T>): Promise<Awaited<T>>;
  /** Who holds and who waits. It may be out of date by the time you read it. */
  query(): Promise<LockManagerSnapshot>;
}

import type { Claim } from '../../core/contracts.ts';
import type { LockError } from '../../core/errors.ts';
import type { Mode } from '../../core/modes.ts';
import type { Resource } from '../../core/names.ts';
import type { Store } from '../../core/store.ts';
import type { Holder } from '../../core/types.ts';

/**
 * A server whose locks last as long as a connection. Every failure is a `LockError`. The engine times every call,
 * `connect` included, and repeats what may be repeated, so an adapter sets no timer and never retries.
 * @experimental
 */
export interface SessionAdapter {
  /** The server's own modes. Given `'shared'` and `Session.convert`, the engine adds `'update'` itself. */
  readonly modes: readonly Mode[];
  /** Whether `Session.convert` goes from any mode to any other. */
  readonly convertsFreely?: boolean;
  /** Whether the server can be told to drop a silent connection. If not, `lease` changes nothing. */
  readonly hasLeases: boolean;
  /**
   * The user's own connection, if every session runs on it. The engine then polls instead of blocking, settles
   * conflicts among all who borrow this object, and unlocks each lock by name before it calls `Session.close`.
   */
  readonly borrowedClient?: object | undefined;
  /** The most sessions at a time. Waits may block half of them, so with 1 they poll. Default: 16, and 4 for waits. */
  readonly maxConnections?: number | undefined;
  readonly timing?: SessionTiming;
  /** For tokens and the recipes. The engine closes it. */
  readonly store: Store;
  readonly inspector: Inspector;

  /**
   * Returns the server's key, as text that is equal exactly when the server's keys are. Without a `part` it is the
   * key of the lock itself. Throws `INVALID` for a native key of the wrong kind.
   */
  key(resource: Resource, part?: KeyPart): string;
  /** Opens a connection that does not keep the process alive, and checks that the server keeps locks. */
  connect(options: SessionOptions): Promise<Session>;
  /** Whether `connect` failed because the server has too many connections. Waits then give theirs back. */
  isTooManyConnections?(error: LockError): boolean;
}

/** For a server that the defaults do not suit. */
export interface SessionTiming {
  /** About the longest that one call may block. Default: 30 s. */
  readonly maxWaitMs?: number;
  /** The unit in which the server counts a wait. The engine asks for whole units, and polls for the rest. Default: 1. */
  readonly waitUnitMs?: number;
  /** The time between pings. Default: 5 s. */
  readonly pingMs?: number;
}

/**
 * A further key of a resource. The gate is an exclusive lock that an update holder, or the first waiter for a
 * semaphore, takes. A number from 0 to 2^31 - 2 is a slot, which stands for one permit of a semaphore.
 */
export type KeyPart = 'gate' | number;

export interface SessionOptions {
  /** The server must drop the connection after this long a silence, and no sooner. */
  readonly leaseMs: number | undefined;
  /** Aborts when the engine has given up connecting. A session that opens all the same is closed. */
  readonly signal: AbortSignal;
  /** To be called as soon as the connection, or any lock on it, is known to have gone. */
  onLost(cause: unknown): void;
}

/** One lock on the server. */
export interface ServerLock {
  readonly key: string;
  readonly mode: Mode;
  /** For a server that can show more than the key. */
  readonly claim: Claim;
}

/**
 * - `try` takes the lock if it is free, and returns whether it did.
 * - `probe` returns whether `try` would succeed, and keeps nothing.
 * - `unlock` ends the lock, however it was converted, and returns whether it was held. Not holding it is no error.
 * - `notify` wakes whoever listens for the key. It is sent only to a session that has `listen`.
 */
export interface LockCommand extends ServerLock {
  readonly action: 'try' | 'probe' | 'unlock' | 'notify';
}

/**
 * One connection. It gets one call at a time, except for `interrupt` and `close`, and is never asked to try, probe
 * or wait for a key that it holds. When `apply` or `wait` rejects, the engine unlocks whatever it may have taken.
 */
export interface Session {
  /** What `ping` would have returned when the session opened. No other session on any server has the same. */
  readonly id: string;
  /** What the back end's statement pool would hold. With `maxConnections: 1`, statements run on this. */
  readonly client?: unknown;
  /** Present if a session can set a text that other sessions can read. */
  readonly label?: SessionLabel;

  /** The most commands for one `apply`. Keep it small if each is a round trip: unlocks wait for it. Default: 512. */
  readonly maxBatch?: number | undefined;

  /** Runs the commands in order, without blocking, and in one round trip if it can. */
  apply(commands: readonly LockCommand[]): Promise<readonly boolean[]>;
  /** Queues for at least 1 ms, and may round up. `false`, after an interrupt too, means certainly not held. */
  wait(lock: ServerLock, waitMs: number): Promise<boolean>;
  /**
   * Changes a held lock to `lock.mode`, ahead of other waiters. `waitMs` may be 0. Unless it returns `true` the
   * old mode stands, which is how to refuse a downgrade. If that is in doubt, call `onLost`.
   */
  convert?(lock: ServerLock, from: Mode, waitMs: number): Promise<boolean>;
  /**
   * Cuts a `wait` or `convert` short. It is repeated until that call ends, so it must not cancel a statement that
   * cleans up after the one that blocks. Without it, keep `maxWaitMs` short.
   */
  interrupt?(): Promise<void>;
  /** Calls `wake` when another session notifies `key`, which this one holds. Returns the call that stops it. */
  listen?(key: string, wake: () => void): Promise<() => unknown>;
  /** On a borrowed client, whether a call may be waiting behind the user's own statement. Default there: `true`. */
  isQueuedBehindUser?(): boolean;
  /** Asks the server which session this is. If that is not `id`, the engine reports every lock on it as lost. */
  ping(): Promise<string>;
  /** Ends the connection and so its locks, even in the middle of a call. It leaves a borrowed client open. */
  close(): Promise<void>;
}

/** A text that names a session's long holds. The inspector returns it as `LockRow.label`. */
export interface SessionLabel {
  readonly maxLength: number;
  /**
   * Remembers `text`, without I/O. The server must show it from the next `ping` on, even if the process then
   * freezes. It may be empty, and has only letters, digits and `%._~,;:-`, so it is safe in a SQL string or comment.
   */
  set(text: string): void;
}

/** Reads the server's lock table, from outside the sessions. */
export interface Inspector {
  /** Returns all who hold or await a resource's own key, its gate or, for a semaphore, its slots. */
  inspect(resource: Resource): Promise<LockRow[]>;
  /** The same for every visible lock. All the rows of one lock are on one page. */
  list(): AsyncIterable<LockRow[]>;
  /** Ends the row's session. */
  kill(row: LockRow): Promise<void>;
}

/** One session's hold on a key, or its place in the queue. */
export interface LockRow {
  readonly key: string;
  readonly session: string;
  readonly granted: boolean;
  readonly holder: Holder;
  /** Where the server knows what the key stands for. */
  readonly claim?: Pick<Claim, 'resource' | 'limit'> | undefined;
  /** What the session last gave to `SessionLabel.set`, if the server shows it. */
  readonly label?: string | undefined;
}

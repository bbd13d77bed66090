import type { Duration } from './duration.ts';
import type { LockError } from './errors.ts';
import type { Mode } from './modes.ts';
import type { Name } from './names.ts';

// These merge with the real declarations, and stand in for them in a project that has neither
// Node's types nor the DOM and esnext libs.
declare global {
  interface SymbolConstructor {
    readonly asyncDispose: unique symbol;
  }
  interface AbortSignal {
    readonly aborted: boolean;
  }
}

/** Defaults for one lock, or in `connect` and `createLocks` for every lock. A call's own options override them. */
export interface LockOptions {
  /**
   * How long `acquire` and `run` wait before they throw `TIMEOUT`. Default: for ever. `tryAcquire` and `tryRun`
   * ignore this default.
   */
  timeout?: Duration;
  /**
   * The TTL: how long the lock outlives its last renewal. holdfast renews it in the background. Default: 30 s, or
   * none for a session lock, which lasts as long as its connection.
   */
  lease?: Duration;
  /** The longest that the lock may be held. After that it is lost, and `held.signal` aborts. Default: no limit. */
  maxHold?: Duration;
  /** A note for `inspect` and `holdfast list` to show, of up to 1,024 bytes. */
  note?: string;
  /** The holder's name in `inspect` and `holdfast list`. It is only a label. Default: `host:pid`. */
  owner?: string;
  /** The time between renewals, at most half of the lease. Default: a third of the lease. */
  renewEvery?: Duration;
  /** Lets a `run` or `tryRun` inside this lock's callback reuse its hold, instead of waiting for it. */
  reentrant?: boolean;
  /**
   * Saves round trips: for this long after the server grants the lock, a release keeps it for the next caller in this
   * process. Other processes wait that much longer. Default: 0.
   */
  linger?: Duration;
}

/** Settings for every lock of one `Locks`. */
export interface Options extends LockOptions {
  /** Keeps your lock names apart from those of another application or environment. */
  namespace?: string;
  /**
   * How long before a lease expires that `held.signal` aborts, so that the work has time to stop. At most half of the
   * lease. Default: a tenth of the lease.
   */
  margin?: Duration;
  /** The polling interval for a busy lock, where the server cannot announce its release. */
  poll?: Duration;
  /** The exponential backoff, with jitter, between retries during an outage. Default: from 10 ms to 1 s. */
  retry?: { minDelay?: Duration; maxDelay?: Duration };
  /**
   * Breaks each deadlock by throwing `DEADLOCK` in one of its waiters. Set it only if your callbacks await every lock
   * that they request.
   */
  detectDeadlocks?: boolean;
  /** Renews leases from a worker thread while the event loop is blocked, for up to this long. */
  maxStall?: Duration;
  /** Called with each lock event, for logs and metrics. Its errors are ignored. */
  onEvent?: (event: LockEvent) => unknown;
}

/** The timeout and the abort signal of a wait. */
export interface WaitOptions {
  /** The limit on connecting and waiting together. It does not limit how long the lock is held: see `maxHold`. */
  timeout?: Duration;
  /** Cancels the wait, which rejects with `signal.reason`. Under `run` and `tryRun`, it also aborts `held.signal`. */
  signal?: AbortSignal;
}

/** Settings for one acquisition. */
export interface AcquireOptions extends WaitOptions {
  /** How many of a semaphore's permits to take. Default: 1. */
  permits?: number;
  /** Overrides the lock's `lease`. */
  lease?: Duration;
  /** Overrides the lock's `maxHold`: the time after which the lock is lost and `held.signal` aborts. */
  maxHold?: Duration;
  /** A note for `inspect` and `holdfast list` to show, of up to 1,024 bytes. */
  note?: string;
  /** Overrides the lock's `owner`. */
  owner?: string;
  /** Overrides the lock's `renewEvery`. */
  renewEvery?: Duration;
}

/** Settings for `tryRun`. */
export interface TryRunOptions extends AcquireOptions {
  /** Also skips the work for this long after its last start in any process, even a start that failed. */
  cooldown?: Duration;
}

/** The result of `tryRun`. `ran: false` means that the lock was busy or cooling down. A failure always throws. */
export type RunResult<T> = { ran: true; value: T } | { ran: false };

/** A mutex, one side of a reader-writer lock, a semaphore or a group. It has no state, so callers can share it. */
export interface Lock<H = Held> {
  /** Waits for the lock, for ever unless there is a `timeout`. Release it yourself, or with `await using`. */
  acquire(options?: AcquireOptions): Promise<H>;
  /** Acquires the lock, or returns `null` if it is busy. Does not wait unless you pass a `timeout`. */
  tryAcquire(options?: AcquireOptions): Promise<H | null>;
  /**
   * Waits for the lock, calls `fn`, releases the lock and returns the result of `fn`. If `fn` throws, so does this.
   * Otherwise it throws `LOST` if the lock was lost while `fn` ran.
   */
  run<T>(fn: (held: H) => T, options?: AcquireOptions): Promise<Awaited<T>>;
  /** Like `run`, but skips `fn` if the lock is busy. Does not wait unless you pass a `timeout`. */
  tryRun<T>(fn: (held: H) => T, options?: TryRunOptions): Promise<RunResult<Awaited<T>>>;
}

/** What one hold and a group of holds have in common. */
export interface Holding {
  /** Aborts when the work should stop: on loss, on `close()`, or with `run`'s signal. A release does not abort it. */
  readonly signal: AbortSignal;
  /** Whether the lock is still held. It checks the clock, so it is correct even after a blocked event loop. */
  isHeld(): boolean;
  /** Releases the lock. Returns `false` if it had been lost. Safe to repeat, and never rejects. */
  release(): Promise<boolean>;
  /** Releases the lock at the end of `await using`, and throws `LOST` if it had been lost. */
  [Symbol.asyncDispose](): Promise<void>;
}

/** A hold: one acquisition of one lock. */
export interface Held extends Holding {
  readonly name: Name;
  /** A semaphore's permits are held as `'shared'`. */
  readonly mode: Mode;
  /** When the lease expires unless it is renewed, by this machine's clock. Absent where there is no lease. */
  readonly expires?: Date;
  /** Aborts once somebody waits for this lock. Reading it starts polling the server. */
  readonly wanted: AbortSignal;
  /**
   * Returns this hold's fencing token: a safe integer greater than that of every earlier exclusive hold of this name.
   * Send it with your writes, so that the resource can reject a stale holder. Each call returns the same token.
   */
  fence(): Promise<number>;
  /** Upgrades or downgrades the mode without releasing, and waits if necessary. On failure the old mode stays. */
  convert(mode: Mode, options?: WaitOptions): Promise<void>;
  /** Renews the lease now, or confirms a session lock with the server. A `lease` applies to later renewals too. */
  renew(lease?: Duration): Promise<void>;
  /** Replaces the note that `inspect` shows. */
  setNote(text: string): Promise<void>;
  /** Stops renewing without releasing, and disables this handle. Returns an id to pass to `locks.detached()`. */
  detach(): string;
}

/** Several locks held together. The group is lost when any of them is. */
export interface HeldGroup extends Holding {
  /** The holds, in the order in which the locks were passed to `all`. */
  readonly holds: Held[];
}

/** A lease that `held.detach()` has separated from its process. Any process with its id can use it. */
export interface Detached {
  /** Renews the lease, with a new length if you pass one. Throws `LOST` if it has expired. */
  renew(lease?: Duration): Promise<void>;
  /** Releases the lock. Returns `false` if its lease had expired. */
  release(): Promise<boolean>;
  /** Returns a hold that this process renews. The id stops working, so only one caller succeeds. */
  resume(): Promise<Held>;
}

/** One holder, as far as the server knows. */
export interface Holder {
  mode: Mode;
  /** The mode that it is waiting to convert to. Some servers count that among the `waiters` instead. */
  wants?: Mode;
  owner?: string;
  /** The holder's `host:pid`, if its `owner` is something else. */
  process?: string;
  since?: Date;
  expires?: Date;
  note?: string;
  /** For a semaphore. */
  permits?: number;
}

/** Who holds a lock. */
export interface LockState {
  holders: Holder[];
  /** How many waiters are queued at the server. One of them can stand for several callers of a process. */
  waiters?: number;
  /** For a semaphore. */
  limit?: number;
}

/** A lock in use, as `list` yields it. */
export interface ListedLock extends LockState {
  /** Absent where the server knows only the key. */
  name?: string;
  /** Present with `allNamespaces`, where the name is known. */
  namespace?: string;
  key: string;
}

/** The acquisition that an event is about. */
export interface EventSubject {
  /** Identifies the acquisition: the same in all of its events, and unique in the process. */
  readonly id: number;
  readonly backend: string;
  readonly name: Name;
  readonly mode: Mode;
}

/** An acquisition ends in `timed-out`, `failed`, `released`, `detached` or `lost`. */
export type EventDetail =
  | { type: 'waiting' }
  | { type: 'retried'; error: LockError }
  | { type: 'timed-out'; waitedMs: number }
  | { type: 'failed'; waitedMs: number; error: unknown }
  | { type: 'acquired'; waitedMs: number }
  | { type: 'renewal-failed'; error: unknown }
  /** The error's code is `LOST`, or `UNAVAILABLE` if the server did not confirm the release. */
  | { type: 'lost'; heldMs: number; error: LockError }
  | { type: 'detached'; heldMs: number }
  | { type: 'released'; heldMs: number; releaseMs: number };

/** What `onEvent` and the `holdfast` diagnostics channel receive. */
export type LockEvent = EventSubject & EventDetail;

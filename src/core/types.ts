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
  /** How long `acquire` and `run` wait. Default: for ever. `tryAcquire` and `tryRun` still do not wait. */
  timeout?: Duration;
  /** How long a holder that stops renewing keeps its lock. Default: 30 s, or no lease for a session lock. */
  lease?: Duration;
  /** Ends each hold, as a loss, this long after it was granted. */
  maxHold?: Duration;
  /** Up to 1,024 bytes for `inspect` to show. */
  note?: string;
  /** The label that `inspect` shows for a hold. It grants nothing. Default: `host:pid`. */
  owner?: string;
  /** The time between renewals. Default: a third of the lease. At most half. */
  renewEvery?: Duration;
  /** Lets a `run` or `tryRun` inside this lock's callback enter it again, instead of waiting for it. */
  reentrant?: boolean;
  /** For this long after the server's grant, a release keeps the lock for the next caller in this process. Default: 0. */
  linger?: Duration;
}

/** Settings for every lock of one `Locks`. */
export interface Options extends LockOptions {
  /** Keeps these locks apart from those of the same name in another application or environment. */
  namespace?: string;
  /** How long before an unrenewed lease ends that `held.signal` aborts. Default: a tenth of the lease. At most half. */
  margin?: Duration;
  /** The polling interval for a busy lock, where the server cannot announce its release. */
  poll?: Duration;
  /** The pause between attempts during an outage. It is jittered, and doubles from 10 ms up to 1 s by default. */
  retry?: { minDelay?: Duration; maxDelay?: Duration };
  /** Fails one wait of each deadlock with `DEADLOCK`. Set it only if callbacks await the locks that they ask for. */
  detectDeadlocks?: boolean;
  /** Keeps leases through synchronous work of up to this length, by renewing them from a worker thread. */
  maxStall?: Duration;
  /** Receives the events of each acquisition. What it throws is ignored. */
  onEvent?: (event: LockEvent) => unknown;
}

/** How long to wait, and what ends the wait early. */
export interface WaitOptions {
  /** One deadline for connecting, queueing and waiting. */
  timeout?: Duration;
  /** Ends the wait with `signal.reason`. Under `run`, it also aborts `held.signal`. */
  signal?: AbortSignal;
}

/** Settings for one acquisition. */
export interface AcquireOptions extends WaitOptions {
  /** How many of a semaphore's permits to take. Default: 1. */
  permits?: number;
  /** Overrides the lock's `lease`. */
  lease?: Duration;
  /** Ends the hold, as a loss, this long after it was granted. */
  maxHold?: Duration;
  /** Up to 1,024 bytes for `inspect` to show. */
  note?: string;
  /** Overrides the lock's `owner`. */
  owner?: string;
  /** Overrides the lock's `renewEvery`. */
  renewEvery?: Duration;
}

/** Settings for `tryRun`. */
export interface TryRunOptions extends AcquireOptions {
  /** Also skips the work within this time of its last start, even one that failed. */
  cooldown?: Duration;
}

/** What `tryRun` did. `ran: false` means that the lock was busy or cooling down, and nothing else. */
export type RunResult<T> = { ran: true; value: T } | { ran: false };

/** Something that can be acquired. It keeps no state, so share it freely. */
export interface Lock<H = Held> {
  /** Waits for the lock, for ever unless there is a `timeout`. Release it yourself, or with `await using`. */
  acquire(options?: AcquireOptions): Promise<H>;
  /** Returns `null` if the lock is busy. Does not wait unless there is a `timeout`. */
  tryAcquire(options?: AcquireOptions): Promise<H | null>;
  /** Acquires, calls `fn` and releases. Throws `fn`'s error, or else `LOST` if the lock was lost meanwhile. */
  run<T>(fn: (held: H) => T, options?: AcquireOptions): Promise<Awaited<T>>;
  /** As `run`, but skips `fn` if the lock is busy. Does not wait unless there is a `timeout`. */
  tryRun<T>(fn: (held: H) => T, options?: TryRunOptions): Promise<RunResult<Awaited<T>>>;
}

/** What one hold and a group of holds have in common. */
export interface Holding {
  /** Aborts when the work should stop: on loss, on `close()`, or with `run`'s signal. Never on release. */
  readonly signal: AbortSignal;
  /** Reads the clock, so it is right even straight after a stall. */
  isHeld(): boolean;
  /** Returns `false` if the lock had been lost. Safe to repeat, and never rejects. */
  release(): Promise<boolean>;
  /** Releases, and throws `LOST` if the lock had been lost. */
  [Symbol.asyncDispose](): Promise<void>;
}

/** One acquisition of one lock. */
export interface Held extends Holding {
  readonly name: Name;
  /** A semaphore's permits are held as `'shared'`. */
  readonly mode: Mode;
  /** When the lease runs out unless it is renewed, by this machine's clock. Absent where there is no lease. */
  readonly expires?: Date;
  /** Aborts once somebody waits for this lock. Reading it starts polling the server. */
  readonly wanted: AbortSignal;
  /** A safe integer above that of every earlier exclusive hold of this name, and stable within this one. */
  fence(): Promise<number>;
  /** Changes the mode without releasing, waiting if need be. On failure the old mode is kept. */
  convert(mode: Mode, options?: WaitOptions): Promise<void>;
  /** Confirms the hold with the server now. A `lease` becomes the length of later renewals too. */
  renew(lease?: Duration): Promise<void>;
  /** Replaces the note that `inspect` shows. */
  setNote(text: string): Promise<void>;
  /** Stops renewing, makes this handle inert, and returns the id for `locks.detached()`. */
  detach(): string;
}

/** Several locks held together. It is lost when any of them is. */
export interface HeldGroup extends Holding {
  /** In the order in which the locks were given. */
  readonly holds: Held[];
}

/** A lease that outlives the process that took it. */
export interface Detached {
  /** Restarts the lease, with a new length if one is given. Throws `LOST` if it has lapsed. */
  renew(lease?: Duration): Promise<void>;
  /** Returns `false` if it had lapsed. */
  release(): Promise<boolean>;
  /** Takes the hold over and renews it from here. The id stops working, so only one caller succeeds. */
  resume(): Promise<Held>;
}

/** One holder, as far as the server knows. */
export interface Holder {
  mode: Mode;
  /** The mode that it is waiting to convert to. Some servers count that among the `waiters` instead. */
  wants?: Mode;
  owner?: string;
  /** `host:pid`, where `owner` is something else. */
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
  /** How many are queued at the server. Callers in one process queue behind one of these. */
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
  /** The same in all events of one acquisition, and unique in the process. */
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

import type { Backend } from './core/contracts.ts';
import { detached } from './core/detached.ts';
import { type Duration, toMs } from './core/duration.ts';
import { invalid } from './core/errors.ts';
import { GroupLock } from './core/group.ts';
import { forceRelease, inspect, list } from './core/inspection.ts';
import { NamedLock } from './core/lock.ts';
import type { Mode } from './core/modes.ts';
import type { Name } from './core/names.ts';
import {
  checkCount,
  checkFlag,
  checkMode,
  checkOptions,
  LOCK_OPTIONS,
  readLockOptions,
  readSettings,
  STANDALONE,
} from './core/options.ts';
import { withTimeout } from './core/retry.ts';
import { Runtime } from './core/runtime.ts';
import type { Detached, HeldGroup, ListedLock, Lock, LockOptions, LockState, Options } from './core/types.ts';
import { type Cooldown, cooldown, startUnlessCooling } from './recipes/cooldown.ts';
import { DeadlockDetector } from './recipes/deadlocks/detector.ts';
import { type Election, MutexElection } from './recipes/election.ts';
import { type Guarded, GuardedValue } from './recipes/guarded.ts';
import { type Once, type OnceOptions, RunOnce } from './recipes/once/once.ts';
import { type Rate, type RateLimiter, rateLimiter } from './recipes/rate/limiter.ts';
import { bindMethods } from './util/bind.ts';
import { quote } from './util/text.ts';

const DEFAULT_GRACE_MS = 10_000;

/** The three ways to hold one name as a reader-writer lock. */
export interface ReadWriteLock {
  /** Shared with other readers. A waiting writer keeps new readers out. */
  readonly read: Lock;
  /** Shared with readers, but held by only one caller at a time, so that `convert('exclusive')` cannot deadlock. */
  readonly upgradeable: Lock;
  /** The same lock as `mutex(name)`. */
  readonly write: Lock;
}

/** A client for locks on one back end. Create it with `connect` or `createLocks`, and share it across the process. */
export class Locks {
  readonly #runtime: Runtime;

  constructor(backend: Backend, options?: Options) {
    if (typeof backend?.open !== 'function') {
      const given = typeof backend === 'string' ? 'a string; for a URL use connect()' : quote(backend);
      throw invalid(`expected a back end, such as postgres({ pool }), not ${given}`);
    }
    const runtime = new Runtime(backend, readSettings(options));
    if (runtime.settings.detectDeadlocks) runtime.deadlocks = new DeadlockDetector(runtime);
    this.#runtime = runtime;
    bindMethods(this, METHODS);
  }

  /** Returns a lock with one holder at a time. Nothing is locked until you call `run` or `acquire` on it. */
  mutex(name: Name, options?: LockOptions): Lock;
  /** This overload allows `names.map(locks.mutex)`: the index is not taken for options. */
  mutex(name: Name): Lock;
  mutex(name: Name, options?: LockOptions): Lock {
    return this.lock(name, 'exclusive', options);
  }

  /** Returns a reader-writer lock: many readers at a time, or one writer. */
  readWrite(name: Name, options?: LockOptions): ReadWriteLock;
  /** This overload allows `names.map(locks.readWrite)`: the index is not taken for options. */
  readWrite(name: Name): ReadWriteLock;
  readWrite(name: Name, options?: LockOptions): ReadWriteLock {
    return {
      read: this.lock(name, 'shared', options),
      upgradeable: this.lock(name, 'update', options),
      write: this.mutex(name, options),
    };
  }

  /** Returns the lock of this name in the given mode. */
  lock(name: Name, mode: Mode, options?: LockOptions): Lock {
    const runtime = this.#runtime;
    const resource = runtime.resource(name, 'lock');
    const defaults = readLockOptions(options, runtime.settings);
    return new NamedLock(runtime, startUnlessCooling, resource, checkMode(mode), defaults);
  }

  /**
   * Returns a semaphore with `limit` permits. It is unrelated to the mutex of the same name. If it is in use with
   * another limit, acquiring is `INVALID` unless `resize` is set, which replaces the limit and evicts nobody.
   */
  semaphore(name: Name, options: LockOptions & { limit: number; resize?: boolean }): Lock {
    const runtime = this.#runtime;
    const resource = runtime.resource(name, 'sem');
    const { limit, resize, ...rest } = checkOptions(options, ['limit', 'resize', ...LOCK_OPTIONS]);
    const defaults = readLockOptions(rest, runtime.settings);
    return new NamedLock(
      runtime,
      startUnlessCooling,
      resource,
      'shared',
      checkFlag(resize, 'resize') ? { ...defaults, resize: true } : defaults,
      checkCount(limit, 'limit'),
    );
  }

  /** Returns a group that takes all of these locks or none, under one timeout. Groups cannot deadlock each other. */
  all(locks: readonly Lock[]): Lock<HeldGroup> {
    return new GroupLock(this.#runtime, startUnlessCooling, locks);
  }

  /** Returns the lease for an id from `held.detach()`. It works in any process. */
  detached(name: Name, id: string): Detached {
    return detached(this.#runtime, name, id);
  }

  /** Returns a leader election among the processes that call `lead`. The leader holds `mutex(name)`. */
  election(name: Name): Election {
    // A candidate waits for as long as the leader leads, and a leader who resigns must not linger.
    return new MutexElection(
      this.#runtime,
      name,
      this.mutex(name, { ...STANDALONE, timeout: Infinity, linger: 0 }),
    );
  }

  /**
   * Returns a run-once guard: one caller does the work under `mutex(name)`, and the others get its JSON result until
   * `keep` has passed.
   */
  once<T = unknown>(name: string, options: OnceOptions<T>): Once<T> {
    return new RunOnce(this.#runtime, name, this.mutex(name), options);
  }

  /** Returns the cooldown that `tryRun` starts on the lock or semaphore of this name, to read or reset it. */
  cooldown(name: Name): Cooldown {
    return cooldown(this.#runtime, name);
  }

  /** Returns a rate limiter shared by all processes: at most `limit` permits in any sliding window of length `per`. */
  rateLimiter(name: string, rate: Rate): RateLimiter {
    return rateLimiter(this.#runtime, name, rate);
  }

  /** Returns a stored JSON value that anyone can read, and that changes only under `mutex(name)`. */
  guarded<T = unknown>(name: string): Guarded<T> {
    return new GuardedValue(this.#runtime, name, this.mutex(name));
  }

  /** Returns who holds the lock or semaphore of this name. It may be out of date by the time you read it. */
  inspect(name: Name): Promise<LockState & { name: Name }> {
    return inspect(this.#runtime, name);
  }

  /** Yields the locks in use, in no particular order, fetching a page at a time. */
  list(options?: { prefix?: string; allNamespaces?: boolean }): AsyncIterable<ListedLock> {
    return list(this.#runtime, options);
  }

  /**
   * Ends every hold on a name, and returns their number. The holders find out only afterwards. A session lock needs
   * `killSession`, which ends that session's other locks too.
   */
  forceRelease(name: Name, options?: { killSession?: boolean }): Promise<number> {
    return forceRelease(this.#runtime, name, options);
  }

  /** Connects and checks the server now instead of on first use. `connect` does this for you. */
  ready(): Promise<void> {
    const runtime = this.#runtime;
    return runtime.call(() => withTimeout(runtime.clock, runtime.ready()));
  }

  /**
   * Shuts down: rejects waiters with `CLOSED`, aborts holders' signals, releases their locks and disconnects. It
   * waits up to `grace` (default: 10 s) for callbacks, `await using` blocks and releases. Work that takes longer
   * keeps its lock until it ends.
   *
   * With `drain`, holders first get that long to finish before their signals abort. Use it on SIGTERM.
   */
  async close(options?: { drain?: Duration; grace?: Duration }): Promise<void> {
    const { drain = 0, grace = DEFAULT_GRACE_MS } = checkOptions(options, ['drain', 'grace']);
    return this.#runtime.close(toMs(drain, 'drain'), toMs(grace, 'grace'));
  }

  /** Calls `close()` at the end of `await using`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}

const METHODS = Object.getOwnPropertyNames(Locks.prototype).filter(
  (name) => name !== 'constructor',
) as (keyof Locks)[];

/**
 * Returns a `Locks` on a back end such as `postgres({ pool })` or `redis({ client })`. Use it to pass your own client
 * or connection pool. It connects on first use.
 */
export function createLocks(backend: Backend, options?: Options): Locks {
  return new Locks(backend, options);
}

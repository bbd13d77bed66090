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
  /** Shared with readers but not with its own kind, so that `convert('exclusive')` cannot deadlock. */
  readonly upgradeable: Lock;
  /** The same lock as `mutex(name)`. */
  readonly write: Lock;
}

/** Locks on one back end. Make one with `connect` or `createLocks`, and share it across the process. */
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

  /** One holder at a time. */
  mutex(name: Name, options?: LockOptions): Lock;
  /** As a callback of `Array.map`, whose index is ignored. */
  mutex(name: Name): Lock;
  mutex(name: Name, options?: LockOptions): Lock {
    return this.lock(name, 'exclusive', options);
  }

  /** Many readers, or one writer. */
  readWrite(name: Name, options?: LockOptions): ReadWriteLock;
  /** As a callback of `Array.map`, whose index is ignored. */
  readWrite(name: Name): ReadWriteLock;
  readWrite(name: Name, options?: LockOptions): ReadWriteLock {
    return {
      read: this.lock(name, 'shared', options),
      upgradeable: this.lock(name, 'update', options),
      write: this.mutex(name, options),
    };
  }

  /** The lock of this name, in any mode. */
  lock(name: Name, mode: Mode, options?: LockOptions): Lock {
    const runtime = this.#runtime;
    const resource = runtime.resource(name, 'lock');
    const defaults = readLockOptions(options, runtime.settings);
    return new NamedLock(runtime, startUnlessCooling, resource, checkMode(mode), defaults);
  }

  /**
   * Up to `limit` permits held at a time. It is unrelated to the lock of the same name. With `resize`, this limit
   * replaces another that is in use, and nobody is evicted.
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

  /** All of these locks or none, under one deadline, and in an order that cannot deadlock with another group. */
  all(locks: readonly Lock[]): Lock<HeldGroup> {
    return new GroupLock(this.#runtime, startUnlessCooling, locks);
  }

  /** The lease for which `held.detach()` returned this id, in any process. */
  detached(name: Name, id: string): Detached {
    return detached(this.#runtime, name, id);
  }

  /** One leader at a time among the processes that campaign. The leader holds `mutex(name)`. */
  election(name: Name): Election {
    // A candidate waits for as long as the leader leads, and a leader who resigns must not linger.
    return new MutexElection(
      this.#runtime,
      name,
      this.mutex(name, { ...STANDALONE, timeout: Infinity, linger: 0 }),
    );
  }

  /** Work that one caller does under `mutex(name)`. Its JSON result is stored for the others for `keep`. */
  once<T = unknown>(name: string, options: OnceOptions<T>): Once<T> {
    return new RunOnce(this.#runtime, name, this.mutex(name), options);
  }

  /** The cooldown that `tryRun` started on the lock or the semaphore of this name. */
  cooldown(name: Name): Cooldown {
    return cooldown(this.#runtime, name);
  }

  /** At most `limit` permits in any window of length `per`, across processes. It is unrelated to any lock. */
  rateLimiter(name: string, rate: Rate): RateLimiter {
    return rateLimiter(this.#runtime, name, rate);
  }

  /** A JSON value that anyone may read, and that is changed only under `mutex(name)`. */
  guarded<T = unknown>(name: string): Guarded<T> {
    return new GuardedValue(this.#runtime, name, this.mutex(name));
  }

  /** Who holds the lock or the semaphore of this name. It may be out of date by the time you read it. */
  inspect(name: Name): Promise<LockState & { name: Name }> {
    return inspect(this.#runtime, name);
  }

  /** The locks in use, in no particular order, fetched a page at a time. */
  list(options?: { prefix?: string; allNamespaces?: boolean }): AsyncIterable<ListedLock> {
    return list(this.#runtime, options);
  }

  /**
   * Ends every hold on a name and returns their number. The holders find out only afterwards.
   * A session lock ends only with its session, which takes `killSession` and ends its other locks too.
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
   * Rejects waiters, aborts holders' signals, waits up to `grace` (10 s) for callbacks and `await using`
   * blocks to end and for releases to land, and disconnects. Work that outlasts `grace` keeps its lock until it ends.
   * With `drain`, holders are first left undisturbed for up to that long, while new callers are refused.
   */
  async close(options?: { drain?: Duration; grace?: Duration }): Promise<void> {
    const { drain = 0, grace = DEFAULT_GRACE_MS } = checkOptions(options, ['drain', 'grace']);
    return this.#runtime.close(toMs(drain, 'drain'), toMs(grace, 'grace'));
  }

  /** Closes, with the default `grace`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}

const METHODS = Object.getOwnPropertyNames(Locks.prototype).filter(
  (name) => name !== 'constructor',
) as (keyof Locks)[];

/** Locks on a back end that you build, with your own client if you like. It connects on first use. */
export function createLocks(backend: Backend, options?: Options): Locks {
  return new Locks(backend, options);
}

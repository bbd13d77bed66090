import { onAbort } from '../util/abort.ts';
import { keepAlive } from '../util/keep-alive.ts';
import type { LazyAbortController } from '../util/lazy-abort.ts';
import { Acquisition, Busy } from './acquire.ts';
import type { Claim } from './contracts.ts';
import { toMsBetween } from './duration.ts';
import { invalid, type LockError, withResult } from './errors.ts';
import { areFramesEnabled, callInFrames, enableFrames } from './frames.ts';
import { covers, type Mode } from './modes.ts';
import { type Resource, showName } from './names.ts';
import type { AnyHold } from './nested-hold.ts';
import {
  ACQUIRE_OPTIONS,
  type AcquireSettings,
  checkFunction,
  checkOptions,
  type LockSettings,
  readAcquireOptions,
  YEAR_MS,
} from './options.ts';
import { enter, findEnterable } from './reentry.ts';
import type { Runtime } from './runtime.ts';
import type { Admission } from './scheduler.ts';
import type { AcquireOptions, Lock, RunResult, TryRunOptions } from './types.ts';

const TRY_RUN_OPTIONS = [...ACQUIRE_OPTIONS, 'cooldown'];

/** What `run` needs of a hold, or of a group of them. */
export interface Scope {
  readonly controller: LazyAbortController;
  readonly signal: AbortSignal;
  isHeld(): boolean;
  finish(): Promise<LockError | undefined>;
}

/** Called under the lock. Records a start and returns `true`, unless the last was under `cooldownMs` ago. */
export type Cooldown = (
  locks: readonly NamedLock[],
  cooldownMs: number,
  admission: Admission,
) => Promise<boolean>;

/** The four ways to use a lock, written once over `take`. */
export abstract class BaseLock<H extends Scope> implements Lock<H> {
  readonly #runtime: Runtime;
  readonly #cooldown: Cooldown;

  constructor(runtime: Runtime, cooldown: Cooldown) {
    this.#runtime = runtime;
    this.#cooldown = cooldown;
  }

  /** The named locks that this one stands for. */
  abstract get members(): readonly NamedLock[];

  /** How long `acquire` and `run` wait when the call sets no `timeout`. */
  abstract get defaultTimeoutMs(): number;

  /** A scoped hold belongs to a callback, which `close()` waits for. */
  abstract take(settings: AcquireSettings, isScoped: boolean): Promise<H | Busy>;

  /** The hold on each of `members`. */
  abstract holdsOf(held: H): readonly AnyHold[];

  get runtime(): Runtime {
    return this.#runtime;
  }

  // Fields, so that they survive destructuring. A lock is made for nearly every call, and `bind` is far slower.
  acquire: Lock<H>['acquire'] = (options) => this.#acquire(options);
  tryAcquire: Lock<H>['tryAcquire'] = (options) => this.#tryAcquire(options);
  run: Lock<H>['run'] = (fn, options) => this.#run(fn, options);
  tryRun: Lock<H>['tryRun'] = (fn, options) => this.#tryRun(fn, options);

  async #acquire(options?: AcquireOptions): Promise<H> {
    const settings = readAcquireOptions(checkOptions(options, ACQUIRE_OPTIONS), this.defaultTimeoutMs);
    const held = await this.take(settings, false);
    if (held instanceof Busy) throw held.toError(settings.timeoutMs);
    return held;
  }

  async #tryAcquire(options?: AcquireOptions): Promise<H | null> {
    const held = await this.take(readAcquireOptions(checkOptions(options, ACQUIRE_OPTIONS), 0), false);
    return held instanceof Busy ? null : held;
  }

  async #run<T>(fn: (held: H) => T, options?: AcquireOptions): Promise<Awaited<T>> {
    checkFunction(fn, 'the work to run');
    const settings = readAcquireOptions(checkOptions(options, ACQUIRE_OPTIONS), this.defaultTimeoutMs);
    const held = await this.take(settings, true);
    if (held instanceof Busy) throw held.toError(settings.timeoutMs);
    return await this.#work(held, fn, settings.signal);
  }

  async #tryRun<T>(fn: (held: H) => T, options?: TryRunOptions): Promise<RunResult<Awaited<T>>> {
    checkFunction(fn, 'the work to run');
    const { cooldown = 0, ...rest } = checkOptions(options, TRY_RUN_OPTIONS);
    const settings = readAcquireOptions(rest, 0);
    const cooldownMs = toMsBetween(cooldown, 'cooldown', 0, YEAR_MS);
    if (cooldownMs > 0) for (const { runtime } of this.members) runtime.need('store');
    const held = await this.take(settings, true);
    if (held instanceof Busy) return { ran: false };
    const runUnlessCooling = async (): Promise<RunResult<Awaited<T>>> => {
      if (cooldownMs > 0 && !(await this.#startUnlessCooling(held, cooldownMs))) return { ran: false };
      return { ran: true, value: await fn(held) };
    };
    return this.#work(held, runUnlessCooling, settings.signal, (loss, result) =>
      result.ran ? withResult(loss, result.value) : loss,
    );
  }

  async #startUnlessCooling(held: H, cooldownMs: number): Promise<boolean> {
    try {
      const admission = { isForHolder: true, isWanted: () => !isAborted(held) };
      return await this.#cooldown(this.members, cooldownMs, admission);
    } finally {
      throwIfAborted(held);
    }
  }

  async #work<T>(
    held: H,
    fn: (held: H) => T,
    signal: AbortSignal | undefined,
    toError: (loss: LockError, value: Awaited<T>) => LockError = withResult,
  ): Promise<Awaited<T>> {
    const stopForwarding = signal && onAbort(signal, () => held.controller.abort(signal.reason));
    keepAlive.hold();
    let value: Awaited<T>;
    let loss: LockError | undefined;
    try {
      signal?.throwIfAborted();
      throwIfAborted(held);
      value = await (areFramesEnabled()
        ? callInFrames(this.members, this.holdsOf(held), held, fn)
        : fn(held));
    } finally {
      stopForwarding?.();
      loss = await held.finish();
      keepAlive.release();
    }
    if (loss) throw toError(loss, value);
    return value;
  }
}

function isAborted(held: Scope): boolean {
  return !held.isHeld() || held.controller.isAborted;
}

/** Work is not started if its signal has already aborted. */
function throwIfAborted(held: Scope): void {
  if (isAborted(held)) throw held.controller.signal.reason;
}

/** A name and a way to hold it: a mode, or a semaphore's limit. */
export class NamedLock extends BaseLock<AnyHold> {
  readonly resource: Resource;
  readonly defaults: LockSettings;
  readonly #mode: Mode;
  readonly #limit: number | undefined;

  constructor(
    runtime: Runtime,
    cooldown: Cooldown,
    resource: Resource,
    mode: Mode,
    defaults: LockSettings,
    limit?: number,
  ) {
    super(runtime, cooldown);
    this.resource = resource;
    this.defaults = defaults;
    this.#mode = mode;
    this.#limit = limit;
    if (defaults.reentrant || runtime.deadlocks) enableFrames();
  }

  get members(): readonly NamedLock[] {
    return [this];
  }

  get defaultTimeoutMs(): number {
    return this.defaults.timeoutMs;
  }

  get isSemaphore(): boolean {
    return this.#limit !== undefined;
  }

  /** Whether a hold of this lock is also one of `other`, which has the same name. */
  covers(other: NamedLock): boolean {
    return this.#limit === other.#limit && covers(this.#mode, other.#mode);
  }

  holdsOf(held: AnyHold): readonly AnyHold[] {
    return [held];
  }

  take(settings: AcquireSettings, isScoped: boolean): Promise<AnyHold | Busy> {
    const { runtime } = this;
    const claim = this.claim(settings);
    const frame = isScoped && this.defaults.reentrant !== false && findEnterable(runtime, claim);
    if (frame)
      return enter(runtime, frame, claim, settings).then((held) => held ?? this.take(settings, true));
    return new Acquisition(runtime, claim, settings).run(
      isScoped,
      settings.maxHoldMs ?? this.defaults.maxHoldMs,
    );
  }

  /** Throws for whatever can be refused without asking the server. */
  claim(settings: AcquireSettings): Claim {
    const { resource, defaults, runtime } = this;
    const { permits = 1, owner = defaults.owner } = settings;
    const limit = this.#limit;
    if (permits > (limit ?? 1)) {
      const most = limit === undefined ? 'is not a semaphore' : `has a limit of ${limit}`;
      throw invalid(`cannot take ${permits} permits: ${showName(resource.name)} ${most}`);
    }
    const claim = {
      resource,
      mode: this.#mode,
      limit,
      permits,
      leaseMs: settings.leaseMs ?? defaults.leaseMs,
      note: settings.note ?? defaults.note,
      owner: owner === runtime.settings.owner ? undefined : owner,
      renewEveryMs: settings.renewEveryMs ?? defaults.renewEveryMs,
      resize: defaults.resize,
      lingerMs: defaults.lingerMs,
    };
    runtime.checkClaim(claim);
    return claim;
  }
}

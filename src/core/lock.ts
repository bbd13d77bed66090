import { onAbort } from '../util/abort.ts';
import { keepAlive } from '../util/keep-alive.ts';
import type { LazyAbortController } from '../util/lazy-abort.ts';
import { Acquisition, Busy } from './acquire.ts';
import type { Claim } from './contracts.ts';
import { toMsBetween } from './duration.ts';
import { invalid, type LockError } from './errors.ts';
import type { Hold } from './hold.ts';
import type { Mode } from './modes.ts';
import { type Resource, showName } from './names.ts';
import {
  ACQUIRE_OPTIONS,
  type AcquireSettings,
  checkFunction,
  checkOptions,
  readAcquireOptions,
  YEAR_MS,
} from './options.ts';
import type { Runtime } from './runtime.ts';
import type { AcquireOptions, Lock, RunResult, TryRunOptions } from './types.ts';

const TRY_RUN_OPTIONS = [...ACQUIRE_OPTIONS, 'cooldown'];

/** What `run` needs of a hold, or of a group of them. */
export interface Scope {
  readonly interrupt: LazyAbortController;
  isHeld(): boolean;
  finish(): Promise<LockError | undefined>;
}

/** Called under the lock. Records a start and gives `true`, unless the last was under `cooldownMs` ago. */
export type Cooldown = (locks: readonly NamedLock[], cooldownMs: number) => Promise<boolean>;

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

  abstract take(terms: AcquireSettings, scoped: boolean): Promise<H | Busy>;

  get runtime(): Runtime {
    return this.#runtime;
  }

  async acquire(options?: AcquireOptions): Promise<H> {
    const terms = readAcquireOptions(checkOptions(options, ACQUIRE_OPTIONS), Infinity);
    const held = await this.take(terms, false);
    if (held instanceof Busy) throw held.toError(terms.timeoutMs);
    return held;
  }

  async tryAcquire(options?: AcquireOptions): Promise<H | null> {
    const held = await this.take(readAcquireOptions(checkOptions(options, ACQUIRE_OPTIONS), 0), false);
    return held instanceof Busy ? null : held;
  }

  async run<T>(fn: (held: H) => T, options?: AcquireOptions): Promise<Awaited<T>> {
    checkFunction(fn, 'the work to run');
    const terms = readAcquireOptions(checkOptions(options, ACQUIRE_OPTIONS), Infinity);
    const held = await this.take(terms, true);
    if (held instanceof Busy) throw held.toError(terms.timeoutMs);
    return await this.#work(held, fn, terms.signal);
  }

  async tryRun<T>(fn: (held: H) => T, options?: TryRunOptions): Promise<RunResult<Awaited<T>>> {
    checkFunction(fn, 'the work to run');
    const { cooldown = 0, ...rest } = checkOptions(options, TRY_RUN_OPTIONS);
    const terms = readAcquireOptions(rest, 0);
    const cooldownMs = toMsBetween(cooldown, 'cooldown', 0, YEAR_MS);
    if (cooldownMs > 0) for (const { runtime } of this.members) runtime.need('store');
    const held = await this.take(terms, true);
    if (held instanceof Busy) return { ran: false };
    const runUnlessCooling = async (): Promise<RunResult<Awaited<T>>> => {
      if (cooldownMs > 0) {
        if (!(await this.#cooldown(this.members, cooldownMs))) return { ran: false };
        throwIfInterrupted(held);
      }
      return { ran: true, value: await fn(held) };
    };
    return this.#work(held, runUnlessCooling, terms.signal);
  }

  async #work<T>(held: H, fn: (held: H) => T, signal: AbortSignal | undefined): Promise<Awaited<T>> {
    const stopForwarding = signal && onAbort(signal, () => held.interrupt.abort(signal.reason));
    keepAlive.hold();
    let value: Awaited<T>;
    let loss: LockError | undefined;
    try {
      signal?.throwIfAborted();
      throwIfInterrupted(held);
      value = await fn(held);
    } finally {
      stopForwarding?.();
      loss = await held.finish();
      keepAlive.release();
    }
    if (loss) throw loss;
    return value;
  }
}

/** Work that would at once be told to stop is not begun. */
function throwIfInterrupted(held: Scope): void {
  if (!held.isHeld() || held.interrupt.isAborted) throw held.interrupt.signal.reason;
}

/** A name and a way to hold it: a mode, or a semaphore's limit. */
export class NamedLock extends BaseLock<Hold> {
  readonly resource: Resource;
  readonly #mode: Mode;
  readonly #limit: number | undefined;

  constructor(runtime: Runtime, cooldown: Cooldown, resource: Resource, mode: Mode, limit?: number) {
    super(runtime, cooldown);
    this.resource = resource;
    this.#mode = mode;
    this.#limit = limit;
  }

  get members(): readonly NamedLock[] {
    return [this];
  }

  get isSemaphore(): boolean {
    return this.#limit !== undefined;
  }

  take(terms: AcquireSettings, scoped: boolean): Promise<Hold | Busy> {
    return new Acquisition(this.runtime, this.claim(terms), terms).run(scoped);
  }

  /** Throws for whatever can be refused without asking the server. */
  claim({ permits = 1, leaseMs = this.runtime.settings.leaseMs, note }: AcquireSettings): Claim {
    const { resource } = this;
    const limit = this.#limit;
    if (permits > (limit ?? 1)) {
      const most = limit === undefined ? 'is not a semaphore' : `has a limit of ${limit}`;
      throw invalid(`cannot take ${permits} permits: ${showName(resource.name)} ${most}`);
    }
    const claim = { resource, mode: this.#mode, limit, permits, leaseMs, note };
    this.runtime.admit(claim);
    return claim;
  }
}

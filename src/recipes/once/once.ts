import { type Duration, formatMs, toMs, toMsBetween } from '../../core/duration.ts';
import { isLoss, LockError } from '../../core/errors.ts';
import { showName } from '../../core/names.ts';
import {
  ACQUIRE_OPTIONS,
  checkFunction,
  checkOptions,
  readAcquireOptions,
  YEAR_MS,
} from '../../core/options.ts';
import { blocked, type PollResult } from '../../core/poll.ts';
import type { Runtime } from '../../core/runtime.ts';
import { FOR_HOLDER } from '../../core/scheduler.ts';
import type { AcquireOptions, Held, Lock } from '../../core/types.ts';
import type { Wait } from '../../core/wait.ts';
import { bindMethods } from '../../util/bind.ts';
import { toJson } from '../json.ts';
import { type Found, Records } from '../records.ts';
import { OnceQueue } from './queue.ts';

/** Settings for `locks.once`. */
export interface OnceOptions<T> {
  /** How long a result is kept: up to a year, or `Infinity`. With 0 it is not stored. */
  keep: Duration | ((value: T) => Duration);
}

/** `ran` if this call did the work, and `done` if another had. Each caller gets its own copy of the JSON value. */
export interface OnceResult<T> {
  status: 'ran' | 'done';
  value: T;
}

/** Work that is done by one caller, whose result is stored for the others. */
export interface Once<T> {
  /** Returns the stored result, or else runs `fn` under `mutex(name)`. If `fn` fails, nothing is stored. */
  run(fn: (held: Held) => T | PromiseLike<T>, options?: AcquireOptions): Promise<OnceResult<T>>;
  /** Like `run`, but returns `busy` while another caller does the work. Does not wait unless you pass a `timeout`. */
  tryRun(
    fn: (held: Held) => T | PromiseLike<T>,
    options?: AcquireOptions,
  ): Promise<OnceResult<T> | { status: 'busy' }>;
  /** Returns the stored result without locking, or `null` if there is none. */
  peek(): Promise<{ value: T; expires: Date } | null>;
  /** Removes the stored result. A callback that is still running stores its own. */
  reset(): Promise<void>;
}

type Work<T> = (held: Held) => T | PromiseLike<T>;

/** `keep` is in milliseconds from the time of the write, and absent for a result that is kept for ever. */
type FoundResult = Found<{ keep?: number; value?: unknown }>;

/** The greatest time that a `Date` holds. */
const END_OF_TIME_MS = 8.64e15;

export class RunOnce<T> implements Once<T> {
  readonly #runtime: Runtime;
  readonly #name: string;
  readonly #key: string;
  readonly #mutex: Lock;
  readonly #keepMsFor: (value: T) => number;

  constructor(runtime: Runtime, name: string, mutex: Lock, options: OnceOptions<T>) {
    const { keep } = checkOptions(options, ['keep']);
    if (typeof keep !== 'function') readKeep(keep);
    this.#runtime = runtime;
    this.#name = name;
    this.#key = runtime.resource(name, 'done').key;
    this.#mutex = mutex;
    bindMethods<Once<T>>(this, ['run', 'tryRun', 'peek', 'reset']);
    this.#keepMsFor = (value) => readKeep(typeof keep === 'function' ? keep(value) : keep);
  }

  async run(fn: Work<T>, options?: AcquireOptions): Promise<OnceResult<T>> {
    const defaultTimeoutMs = this.#runtime.settings.timeoutMs;
    const result = await this.#call(fn, options, defaultTimeoutMs);
    if (result) return result;
    const waited = formatMs(toMs(options?.timeout ?? defaultTimeoutMs, 'timeout'));
    throw new LockError('TIMEOUT', `timed out after ${waited} waiting for lock ${showName(this.#name)}`, {
      lockName: this.#name,
    });
  }

  async tryRun(fn: Work<T>, options?: AcquireOptions): Promise<OnceResult<T> | { status: 'busy' }> {
    return (await this.#call(fn, options, 0)) ?? { status: 'busy' };
  }

  peek(): Promise<{ value: T; expires: Date } | null> {
    return this.#runtime.call(async () => {
      const found = await this.#readShared();
      const json = keptJson(found);
      if (json === undefined) return null;
      return {
        value: parse<T>(json),
        expires: new Date(Math.min(Date.now() + msLeft(found), END_OF_TIME_MS)),
      };
    });
  }

  reset(): Promise<void> {
    return this.#runtime.call(() => Records.of(this.#runtime).clear(this.#key));
  }

  /** Returns `null` if the lock stayed busy. */
  async #call(
    fn: Work<T>,
    options: AcquireOptions | undefined,
    defaultTimeoutMs: number,
  ): Promise<OnceResult<T> | null> {
    checkFunction(fn, 'the work to run');
    const settings = readAcquireOptions(checkOptions(options, ACQUIRE_OPTIONS), defaultTimeoutMs);
    this.#runtime.need('store');
    return this.#runtime.waiting(settings, async (wait) => {
      let queue: OnceQueue | undefined;
      const attempt = async (): Promise<PollResult<{ json: string } | OnceQueue>> => {
        const json = queue ? queue.json : keptJson(await wait.unlessAbandoned(this.#readShared()));
        if (json !== undefined) return { json };
        queue ??= OnceQueue.join(this.#runtime, this.#key, wait);
        return queue.isFirst(wait) ? queue : blocked(Infinity);
      };
      try {
        const outcome = await wait.race(
          () => wait.poll(attempt),
          async () => queue?.leave(wait),
        );
        if (outcome instanceof OnceQueue) return await this.#runUnderLock(fn, options, wait, outcome);
        return outcome && { status: 'done', value: parse<T>(outcome.json) };
      } finally {
        queue?.leave(wait);
      }
    });
  }

  async #runUnderLock(
    fn: Work<T>,
    options: AcquireOptions | undefined,
    wait: Wait,
    queue: OnceQueue,
  ): Promise<OnceResult<T> | null> {
    let result: OnceResult<T> | null = null;
    const work = async (held: Held): Promise<T | undefined> => {
      const found = await this.#read();
      const kept = keptJson(found);
      if (kept !== undefined) {
        queue.finish(kept);
        result = { status: 'done', value: parse(kept) };
        return undefined;
      }
      held.signal.throwIfAborted();
      const returned = await fn(held);
      const json = returned === undefined ? '' : toJson(returned, 'the result');
      const keepMs = this.#keepMsFor(returned);
      const stored = await this.#store(held, found, json, keepMs);
      if (!stored) return returned;
      if (keepMs > 0) queue.finish(stored.json);
      result = { status: stored.status, value: parse(stored.json) };
      return returned;
    };
    try {
      await this.#mutex.tryRun(work, { ...options, timeout: wait.remainingMs });
    } catch (error) {
      // A loss that comes after the result was stored does not undo it.
      if (!result) throw error;
    }
    return result;
  }

  /**
   * Returns the result that stands, or `undefined` if the lock was lost. The hold is confirmed between the read and
   * the conditional write, so a successor's result is never overwritten.
   */
  async #store(
    held: Held,
    found: FoundResult,
    json: string,
    keepMs: number,
  ): Promise<{ status: OnceResult<T>['status']; json: string } | undefined> {
    const keep = keepMs === Infinity ? undefined : keepMs;
    const fields = { keep, value: parse(json) };
    const records = Records.of(this.#runtime);
    for (let base = found; ; base = await this.#read()) {
      try {
        await held.renew();
      } catch (error) {
        if (isLoss(error)) return undefined;
        throw error;
      }
      // A former holder's write can land late. Callers may have that result already, so it is not replaced.
      const earlier = keptJson(base);
      if (earlier !== undefined) return { status: 'done', json: earlier };
      if (
        keep === 0 ||
        (await records.request((store) => store.write(this.#key, base, fields, keep), FOR_HOLDER))
      )
        return { status: 'ran', json };
    }
  }

  #read(): Promise<FoundResult> {
    return Records.of(this.#runtime).request((store) => store.read(this.#key, isResultRecord), FOR_HOLDER);
  }

  #readShared(): Promise<FoundResult> {
    return Records.of(this.#runtime).shared(this.#key, (store) => store.read(this.#key, isResultRecord));
  }
}

function readKeep(keep: unknown): number {
  return keep === Infinity ? keep : toMsBetween(keep, 'keep', 0, YEAR_MS);
}

function isResultRecord({ keep }: Record<string, unknown>): boolean {
  return keep === undefined || typeof keep === 'number';
}

function msLeft({ stored, record, now }: FoundResult): number {
  return stored ? stored.writtenAt + (record?.keep ?? Infinity) - now : 0;
}

/** The result as JSON, or `''` for a result of `undefined`. Returns `undefined` if there is none, or it has expired. */
function keptJson(found: FoundResult): string | undefined {
  return msLeft(found) > 0 ? (JSON.stringify(found.record?.value) ?? '') : undefined;
}

function parse<T>(json: string): T {
  return json === '' ? (undefined as T) : JSON.parse(json);
}

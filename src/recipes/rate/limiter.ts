import { type Duration, formatMs, toMsBetween } from '../../core/duration.ts';
import { invalid, LockError } from '../../core/errors.ts';
import { showName } from '../../core/names.ts';
import {
  checkCount,
  checkOptions,
  readWaitOptions,
  WAIT_OPTIONS,
  type WaitSettings,
  YEAR_MS,
} from '../../core/options.ts';
import type { Runtime } from '../../core/runtime.ts';
import type { WaitOptions } from '../../core/types.ts';
import { type Found, type RecordStore, Records } from '../records.ts';
import { type Caller, RateLimitQueue } from './queue.ts';
import { isRateRecord, type Quota, type RateRecord, RateWindow } from './window.ts';

/** At most `limit` permits in any window of length `per`. */
export interface Rate {
  /** A whole number from 1 to 2^31 - 1. */
  limit: number;
  /** The length of the sliding window, from a millisecond to a year. */
  per: Duration;
}

/** Settings for one call of `take`. */
export interface TakeOptions extends WaitOptions {
  /** How many permits to take, all together. Default: 1. */
  permits?: number;
}

/** Whether `tryTake` got its permits, and how many remain. */
export interface TakeResult extends Quota {
  ok: boolean;
  /** If `ok` is false: milliseconds until the same request could succeed. */
  retryAfter?: number;
}

/** A limit on how often something happens, shared by every process. */
export interface RateLimiter {
  /**
   * Takes permits, and waits for them for ever unless you pass a `timeout`. A `TIMEOUT` error has `retryAfter`. There
   * is nothing to release: permits come back as the window moves.
   */
  take(options?: TakeOptions): Promise<void>;
  /** Takes the permits if they are available now. It never waits. */
  tryTake(options?: Omit<TakeOptions, 'timeout'>): Promise<TakeResult>;
  /** Returns how many permits remain, without taking any. */
  peek(): Promise<Quota>;
  /** Grants nothing in any process for this long, as after an HTTP 429. It never shortens an earlier pause. */
  pause(duration: Duration): Promise<void>;
  /** Restores every permit and ends a pause. Waiters in other processes do not wake early. */
  reset(): Promise<void>;
}

export function rateLimiter(runtime: Runtime, name: string, rate: Rate): RateLimiter {
  const resource = runtime.resource(name, 'rate');
  const given = checkOptions(rate, ['limit', 'per']);
  const limit = checkCount(given.limit, 'limit');
  const perMs = toMsBetween(given.per, 'per', 1, YEAR_MS);
  const title = `rate limiter ${showName(name)}`;

  async function take(permits: number, settings: WaitSettings): Promise<TakeResult> {
    if (checkCount(permits, 'permits') > limit) {
      throw invalid(`cannot take ${permits} permits: ${title} has a limit of ${limit}`);
    }
    runtime.need('store');
    return runtime.waiting(settings, async (wait) => {
      const caller: Caller = { permits, limit, perMs, wait };
      let queue!: RateLimitQueue;
      const attempt = (): Promise<Quota | null> => {
        queue = RateLimitQueue.for(runtime, resource);
        return queue.take(caller);
      };
      // A permit that is granted after its caller has gone cannot be undone.
      const quota = await wait.race(attempt, async () => {});
      if (quota) return { ok: true, ...quota };
      return { ok: false, ...queue.quota(limit), retryAfter: Math.max(1, queue.delayFor(caller)) };
    });
  }

  const read = (store: RecordStore): Promise<Found<RateRecord>> => store.read(resource.key, isRateRecord);

  return {
    async take(options) {
      const { permits = 1, ...rest } = checkOptions(options, [...WAIT_OPTIONS, 'permits']);
      const { retryAfter } = await take(permits, readWaitOptions(rest, Infinity));
      if (retryAfter === undefined) return;
      const message = `${title} allows ${limit} in ${formatMs(perMs)}: try again in ${formatMs(retryAfter)}`;
      throw new LockError('TIMEOUT', message, { retryAfter });
    },

    async tryTake(options) {
      const { permits = 1, ...rest } = checkOptions(options, ['permits', 'signal']);
      return take(permits, readWaitOptions(rest, 0));
    },

    peek: () =>
      runtime.call(async () =>
        new RateWindow(await Records.of(runtime).shared(resource.key, read)).quota(limit),
      ),

    async pause(duration) {
      const lengthMs = toMsBetween(duration, 'the pause', 0, YEAR_MS);
      const attempt = async (store: RecordStore): Promise<boolean> => {
        const found = await read(store);
        const window = new RateWindow(found);
        const paused = lengthMs > 0 && window.pause(lengthMs);
        const keepMs = Math.max(lengthMs, window.msUntilAtMost(0));
        return !paused || (await store.write(resource.key, found, paused, keepMs)) !== undefined;
      };
      await runtime.call(() => Records.of(runtime).untilApplied(attempt));
    },

    async reset() {
      await runtime.call(() => Records.of(runtime).clear(resource.key));
      RateLimitQueue.wake(runtime, resource);
    },
  };
}

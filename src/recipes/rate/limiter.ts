import { type Duration, formatMs, toMsBetween } from '../../core/duration.ts';
import { invalid, LockError } from '../../core/errors.ts';
import { showName } from '../../core/names.ts';
import { checkCount, checkOptions, readWaitOptions, WAIT_OPTIONS, YEAR_MS } from '../../core/options.ts';
import type { Runtime } from '../../core/runtime.ts';
import type { WaitOptions } from '../../core/types.ts';
import { type Caller, RateLimitQueue } from './queue.ts';

/** At most `limit` permits in any window of length `per`. */
export interface Rate {
  /** A whole number from 1 to 2^31 - 1. */
  limit: number;
  /** From a millisecond to a year. */
  per: Duration;
}

/** Settings for one call of `take`. */
export interface TakeOptions extends WaitOptions {
  /** How many permits to take, all together. Default: 1. */
  permits?: number;
}

/** A limit on how often something happens, shared by every process. */
export interface RateLimiter {
  /**
   * Waits until the permits fit in the window, for ever unless there is a `timeout`. `timeout: 0` does not
   * wait. A `TIMEOUT` has `retryAfter`. Permits are not released: they expire.
   */
  take(options?: TakeOptions): Promise<void>;
}

export function rateLimiter(runtime: Runtime, name: string, rate: Rate): RateLimiter {
  const resource = runtime.resource(name, 'rate');
  const given = checkOptions(rate, ['limit', 'per']);
  const limit = checkCount(given.limit, 'limit');
  const perMs = toMsBetween(given.per, 'per', 1, YEAR_MS);
  const title = `rate limiter ${showName(name)}`;
  return {
    async take(options) {
      const { permits = 1, ...rest } = checkOptions(options, [...WAIT_OPTIONS, 'permits']);
      const settings = readWaitOptions(rest, Infinity);
      if (checkCount(permits, 'permits') > limit) {
        throw invalid(`cannot take ${permits} permits: ${title} has a limit of ${limit}`);
      }
      runtime.need('store');
      await runtime.waiting(settings, async (wait) => {
        const caller: Caller = { permits, limit, perMs, wait };
        let queue: RateLimitQueue | undefined;
        const take = (): Promise<true | null> => {
          queue = RateLimitQueue.for(runtime, resource);
          return queue.take(caller);
        };
        // A permit that is granted after its caller has gone cannot be undone.
        if (await wait.race(take, async () => {})) return;
        const retryAfter = Math.max(1, queue?.delayFor(caller) ?? 0);
        const message = `${title} allows ${limit} in ${formatMs(perMs)}: try again in ${formatMs(retryAfter)}`;
        throw new LockError('TIMEOUT', message, { retryAfter });
      });
    },
  };
}

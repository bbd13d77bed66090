import { type Clock, DEFAULT_BACK_OFF } from '../util/clock.ts';
import { formatMs } from './duration.ts';
import { isTransient, type LockError, transientError } from './errors.ts';

/** The longest that any request, or connecting, may go unanswered. */
export const REQUEST_TIMEOUT_MS = 10_000;
/** The retries for a call with no time to wait: enough to replace a stale connection. */
export const QUICK_RETRIES = 2;

/** Between half of `ms` and all of it, so that processes do not retry at the same moment. */
export function jitter(ms: number): number {
  return ms * (0.5 + Math.random() / 2);
}

/** The pause after the given number of failures in a row. It doubles each time, and stays within the limits. */
export function backOffMs(failures: number, { minMs, maxMs } = DEFAULT_BACK_OFF): number {
  return Math.max(minMs, jitter(Math.min(minMs * 2 ** failures, maxMs)));
}

/** The pause after the given number of write conflicts in a row, which clear much sooner than failures. */
export function conflictPauseMs(conflicts: number): number {
  return jitter(Math.min(2 ** conflicts, 100));
}

/** Rejects with a transient error if `request` goes unanswered. It may still be applied later. */
export function withTimeout<T>(clock: Clock, request: Promise<T>, limitMs = REQUEST_TIMEOUT_MS): Promise<T> {
  return clock.within(limitMs, request, () => {
    throw timeoutError(limitMs);
  });
}

export function timeoutError(forMs: number): LockError {
  return transientError(`the back end gave no answer within ${formatMs(forMs)}`);
}

/** Retries after transient errors while `shouldRetry` allows. `isRepeat` means that an earlier attempt may have applied. */
export async function withRetries<T>(
  clock: Clock,
  request: (isRepeat: boolean) => Promise<T>,
  shouldRetry?: (failures: number) => boolean,
): Promise<T> {
  try {
    return await request(false);
  } catch (error) {
    return await retryAfter(clock, error, () => request(true), shouldRetry);
  }
}

/** As `withRetries`, for a request whose first attempt has failed with `firstError`. */
export async function retryAfter<T>(
  clock: Clock,
  firstError: unknown,
  request: () => Promise<T>,
  shouldRetry: (failures: number) => boolean = (failures) => failures <= QUICK_RETRIES,
): Promise<T> {
  for (let failures = 1, lastError = firstError; ; failures++) {
    if (!isTransient(lastError) || !shouldRetry(failures)) throw lastError;
    await clock.sleep(backOffMs(failures, clock.backOff));
    try {
      return await request();
    } catch (error) {
      lastError = error;
    }
  }
}

import type { Context } from '../../core/contracts.ts';
import { AGAIN, blocked } from '../../core/poll.ts';
import { jitter } from '../../core/retry.ts';
import type { Wait } from '../../core/wait.ts';
import type { Cancel } from '../../util/clock.ts';
import { quietly, toLockError } from './errors.ts';
import type { FlockMode } from './system-calls.ts';
import { onNotify, TOUCH_MS } from './wait-queue.ts';
import { IS_WINDOWS } from './windows.ts';

/** A holder that is killed notifies nobody, so the first in the queue looks often. */
const FRONT_POLL_MS = 20;
/** On Windows nobody is notified, so the next in the queue finds out only by looking. */
const BACK_POLL_MS = IS_WINDOWS ? FRONT_POLL_MS : 200;
/** The pauses after which an `unclaimed` lock is taken to be busy all the same. */
const SETTLING_MS = [1, 2, 5, 20, 100];

/**
 * - `behind`: it is an earlier waiter's turn.
 * - `unclaimed`: the file is locked, but nobody says that they hold it. Somebody is inspecting, deleting or taking it.
 */
export type Outcome = 'won' | 'busy' | 'behind' | 'unclaimed';

/** One caller's lock on one or more files, from the first attempt to the release. Its errors are the system's. */
export interface FileLock {
  /** For messages. */
  readonly path: string;
  attempt(mode: FlockMode): Outcome;
  /** Joins the queue, if there is one, and returns the file on which its turn is announced. */
  enqueue(mode: FlockMode): string | undefined;
  /** Shows that the waiter is still running. */
  touch?(): void;
  /** The owner of the hold that is in the way, if that is known. */
  holder?(): string | undefined;
  /** Changes the note in the labels of the files that it holds. Absent where the file is not ours to write. */
  setNote?(note: string): void;
  /** Whether its files are all still in place. */
  isIntact(): boolean;
  /** Unlocks and leaves the queue. Returns whether the lock was held and intact. */
  release(): boolean;
}

/** Makes one attempt, unless `first` is the outcome of one, and repeats it for a moment while the lock is `unclaimed`. */
export async function tryLock(
  lock: FileLock,
  mode: FlockMode,
  { clock }: Context,
  first?: Outcome,
): Promise<Outcome> {
  try {
    let outcome = first ?? lock.attempt(mode);
    for (const pauseMs of SETTLING_MS) {
      if (outcome !== 'unclaimed') break;
      await clock.sleep(jitter(pauseMs));
      outcome = lock.attempt(mode);
    }
    return outcome;
  } catch (error) {
    throw toLockError(error, lock.path);
  }
}

/** Tries, and then queues until `wait` is over. If it does not win, the caller has to leave the queue. */
export function awaitLock(
  lock: FileLock,
  mode: FlockMode,
  wait: Wait,
  context: Context,
): true | Promise<boolean> {
  // After an error the loop makes the attempt again, and knows which errors to retry.
  const first = quietly(() => lock.attempt(mode));
  return first === 'won' || pollLock(lock, mode, wait, context, first);
}

async function pollLock(
  lock: FileLock,
  mode: FlockMode,
  wait: Wait,
  context: Context,
  first: Outcome | undefined,
): Promise<boolean> {
  let stopWatching: Cancel | undefined;
  let isQueued = false;
  try {
    const isWon = await wait.poll(async () => {
      try {
        const outcome = isQueued ? lock.attempt(mode) : await tryLock(lock, mode, context, first);
        if (outcome === 'won') return true;
        if (!isQueued && !wait.over) {
          const path = lock.enqueue(mode);
          isQueued = true;
          if (path) stopWatching = onNotify(path, () => wait.wake());
          wait.blocked(lock.holder?.());
          // A release before the watch began notified nobody.
          return AGAIN;
        }
        lock.touch?.();
        const pauseMs = jitter(context.pollMs ?? (outcome === 'behind' ? BACK_POLL_MS : FRONT_POLL_MS));
        return blocked(Math.min(pauseMs, TOUCH_MS), isQueued ? undefined : lock.holder?.());
      } catch (error) {
        throw toLockError(error, lock.path);
      } finally {
        first = undefined;
      }
    });
    return isWon === true;
  } finally {
    stopWatching?.();
  }
}

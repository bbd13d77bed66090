import { conflictPauseMs } from '../core/retry.ts';
import type { Clock } from '../util/clock.ts';
import { serial } from '../util/serial.ts';
import { systemTime } from '../util/time.ts';
import { closedError } from './connector.ts';

/** Less than a request's timeout, so that the caller gets the driver's reason. */
const LONGEST_WAIT_MS = 5000;
/** Pauses stop growing at 16 ms. There is no queue, so a caller that paused for longer would lose to newcomers. */
const MOST_DOUBLINGS = 4;

/** Runs one request. `isWanted` is asked before each attempt. */
export type SynchronousRunner = <T>(request: () => T | Promise<T>, isWanted?: () => boolean) => Promise<T>;

/**
 * Runs the requests of a driver that works on the event loop. Each gets a turn of the loop to itself, so that timers
 * and I/O run between them. One that fails as `isBusy` has had no effect, and is repeated after a pause.
 */
export function synchronousRunner(clock: Clock, isBusy: (error: unknown) => boolean): SynchronousRunner {
  const inOrder = serial();
  return async (request, isWanted = () => true) => {
    const deadline = clock.now() + LONGEST_WAIT_MS;
    for (let attempts = 0; ; attempts++) {
      await inOrder(async () => systemTime().nextTurn?.());
      if (!isWanted()) throw closedError();
      try {
        return await request();
      } catch (error) {
        if (!isBusy(error) || clock.now() >= deadline) throw error;
      }
      await clock.sleep(conflictPauseMs(Math.min(attempts, MOST_DOUBLINGS)));
    }
  };
}

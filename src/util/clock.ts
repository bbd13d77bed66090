import { StarvationGuard } from './starvation.ts';
import { systemTime, type TimeSource } from './time.ts';
import type { Cancel } from './timer-heap.ts';

export type { Cancel };

/** The shortest and the longest pause between attempts during an outage. */
export interface BackOff {
  readonly minMs: number;
  readonly maxMs: number;
}

export const DEFAULT_BACK_OFF: BackOff = { minMs: 10, maxMs: 1000 };

/** Time and timers for one `Locks`. Its timers take any length, never fire early, and keep nothing alive. */
export class Clock {
  readonly backOff: BackOff;
  readonly #source: TimeSource;
  readonly #starvationGuard: StarvationGuard | undefined;

  constructor(source: TimeSource = systemTime(), backOff = DEFAULT_BACK_OFF) {
    this.backOff = backOff;
    this.#source = source;
    this.#starvationGuard = source.nextTurn && new StarvationGuard(source.nextTurn);
  }

  now(): number {
    return this.#source.now();
  }

  at(timeMs: number, fire: () => void): Cancel {
    return this.#source.at(timeMs, fire);
  }

  after(delayMs: number, fire: () => void): Cancel {
    return this.at(this.now() + delayMs, fire);
  }

  /**
   * Fires up to `slackMs` before `timeMs`, in one tick with the others that are due about then.
   * That is what lets many renewals share a round trip.
   */
  around(timeMs: number, slackMs: number, fire: () => void): Cancel {
    return this.at(Math.floor(timeMs / slackMs) * slackMs, fire);
  }

  sleep(delayMs: number): Promise<void> {
    return new Promise((resolve) => this.after(delayMs, resolve));
  }

  /** Await the result at the end of a user's call, so that a loop of calls lets timers and I/O run. */
  yieldIfStarving(now = this.now()): Promise<void> | undefined {
    return this.#starvationGuard?.check(now);
  }

  /** Settles as `work` does, or as `giveUp` does once `limitMs` has passed. The work itself goes on. */
  within<T>(limitMs: number, work: Promise<T>, giveUp: () => T | Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      const cancel = this.after(limitMs, () => Promise.resolve().then(giveUp).then(resolve, reject));
      work.then(
        (value) => {
          cancel();
          resolve(value);
        },
        (error: unknown) => {
          cancel();
          reject(error);
        },
      );
    });
  }
}

import { setImmediate } from 'node:timers/promises';
import { Clock } from '../../src/util/clock.ts';
import './seeded.ts';

/** Lets every pending promise callback and tick run. */
export const settle = (): Promise<void> => setImmediate();

/** A time source that moves only in `advance`. */
export class VirtualTime {
  readonly clock = new Clock(this);
  readonly #timers = new Set<{ timeMs: number; fire(): void }>();
  #nowMs = 0;

  get timerCount(): number {
    return this.#timers.size;
  }

  now(): number {
    return this.#nowMs;
  }

  at(timeMs: number, fire: () => void): () => void {
    const timer = { timeMs, fire };
    this.#timers.add(timer);
    return () => void this.#timers.delete(timer);
  }

  /** Fires the timers that fall due in order, and settles after each. */
  async advance(ms: number): Promise<void> {
    const endMs = this.#nowMs + ms;
    for (;;) {
      await settle();
      const [next] = [...this.#timers].sort((a, b) => a.timeMs - b.timeMs);
      if (!next || next.timeMs > endMs) break;
      this.#timers.delete(next);
      this.#nowMs = Math.max(this.#nowMs, next.timeMs);
      next.fire();
    }
    this.#nowMs = endMs;
  }
}

/** A promise that the test settles. */
export function deferred<T = unknown>() {
  let resolve: (value?: T) => void;
  let reject: (error: unknown) => void;
  const promise = new Promise<T>((...settlers) => ([resolve, reject] = settlers));
  return { promise, resolve, reject };
}

/** Follows a promise, so that a test can read its state without awaiting it. */
export function track<T>(promise: Promise<T>) {
  const outcome: { state: 'pending' | 'resolved' | 'rejected'; value?: T; error? } = { state: 'pending' };
  promise.then(
    (value) => Object.assign(outcome, { state: 'resolved', value }),
    (error) => Object.assign(outcome, { state: 'rejected', error }),
  );
  return outcome;
}

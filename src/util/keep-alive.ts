import { ignore } from './errors.ts';
import { LONGEST_TIMER_MS, sharedTimer, type Timer } from './timer-heap.ts';

let holds = 0;
let timer: Timer | undefined;

/**
 * Keeps the process alive while a call is pending or a callback runs. Nothing else of ours does: sockets
 * and timers are all unreferenced, so an idle hold lets a finished script exit.
 */
export const keepAlive = {
  hold(): void {
    if (holds++ > 0) return;
    timer ??= sharedTimer('setInterval', ignore, LONGEST_TIMER_MS);
    timer.ref();
  },

  release(): void {
    if (--holds === 0) timer?.unref();
  },

  async during<T>(work: Promise<T>): Promise<T> {
    keepAlive.hold();
    try {
      return await work;
    } finally {
      keepAlive.release();
    }
  },
};

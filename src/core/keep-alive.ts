import { type Cancel, LONGEST_TIMER_MS, setGlobalTimer } from './clock.ts';

/**
 * Keeps the process alive while a call is pending or a callback runs. Nothing else of ours does: sockets
 * and timers are all unreferenced, so an idle hold lets a finished script exit.
 */
export class KeepAlive {
  #count = 0;
  #cancel: Cancel | undefined;

  hold(): void {
    if (this.#count++ === 0) this.#arm();
  }

  release(): void {
    if (--this.#count === 0) this.#cancel?.();
  }

  async during<T>(work: Promise<T>): Promise<T> {
    this.hold();
    try {
      return await work;
    } finally {
      this.release();
    }
  }

  #arm(): void {
    this.#cancel = setGlobalTimer(LONGEST_TIMER_MS, () => this.#arm(), true);
  }
}

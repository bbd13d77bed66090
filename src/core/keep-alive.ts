/**
 * Keeps the process alive while a call is pending or a callback runs. Nothing else of ours does: sockets
 * and timers are all unreferenced, so an idle hold lets a finished script exit.
 */
export class KeepAlive {
  #count = 0;
  #timer: ReturnType<typeof setTimeout> | undefined;

  hold(): void {
    if (this.#count++ === 0) this.#arm();
  }

  release(): void {
    if (--this.#count === 0) clearTimeout(this.#timer);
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
    this.#timer = setTimeout(() => this.#arm(), 2 ** 31 - 1);
  }
}

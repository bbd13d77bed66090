/** An `AbortController` that creates its signal on first use. Most holds end without anybody reading it. */
export class LazyAbortController {
  #aborted: { reason: unknown } | undefined;
  #controller: AbortController | undefined;
  #next: LazyAbortController | undefined;

  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    if (this.#aborted) this.#controller.abort(this.#aborted.reason);
    return this.#controller.signal;
  }

  get isAborted(): boolean {
    return this.#aborted !== undefined;
  }

  /** Only the first call has any effect. */
  abort(reason: unknown): void {
    if (this.#aborted) return;
    this.#aborted = { reason };
    this.#controller?.abort(reason);
    this.#next?.abort(reason);
  }

  /** Aborts `next` when this aborts, or now if it already has. */
  forwardTo(next: LazyAbortController): void {
    this.#next = next;
    if (this.#aborted) next.abort(this.#aborted.reason);
  }
}

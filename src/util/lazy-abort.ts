/** An `AbortSignal` that is made only if somebody asks for it: most holds end without that cost. */
export class LazyAbortController {
  #raised: { reason: unknown } | undefined;
  #controller: AbortController | undefined;
  #next: LazyAbortController | undefined;

  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    if (this.#raised) this.#controller.abort(this.#raised.reason);
    return this.#controller.signal;
  }

  get isRaised(): boolean {
    return this.#raised !== undefined;
  }

  /** The first reason stands. */
  raise(reason: unknown): void {
    if (this.#raised) return;
    this.#raised = { reason };
    this.#controller?.abort(reason);
    this.#next?.raise(reason);
  }

  forwardTo(next: LazyAbortController): void {
    this.#next = next;
    if (this.#raised) next.raise(this.#raised.reason);
  }
}

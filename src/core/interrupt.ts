/** An `AbortSignal` that is made only if somebody asks for it: most holds end without that cost. */
export class Interrupt {
  #raised: { reason: unknown } | undefined;
  #controller: AbortController | undefined;
  #next: Interrupt | undefined;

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

  forwardTo(next: Interrupt): void {
    this.#next = next;
    if (this.#raised) next.raise(this.#raised.reason);
  }
}

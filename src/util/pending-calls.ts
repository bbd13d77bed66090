/** Calls in progress that must all end early if what they depend on ends. */
export class PendingCalls {
  readonly #cancels = new Set<(reason: unknown) => void>();

  /** Settles as `call` does. On `failAll` it rejects, or leaves it to `cancel` to make `call` settle. */
  track<T>(call: Promise<T>, cancel?: (reason: unknown) => void): Promise<T> {
    return new Promise<T>((resolve, reject) => {
      const fail = cancel ?? reject;
      this.#cancels.add(fail);
      call.finally(() => this.#cancels.delete(fail)).then(resolve, reject);
    });
  }

  failAll(reason: unknown): void {
    for (const fail of this.#cancels) fail(reason);
  }
}

import { isLoss, type LockError } from '../../core/errors.ts';
import type { Held } from '../../core/types.ts';
import { onAbort } from '../../util/abort.ts';
import type { Cancel } from '../../util/clock.ts';
import { ignore } from '../../util/errors.ts';
import { LazyAbortController } from '../../util/lazy-abort.ts';
import type { LockRequest } from './request.ts';
import type { LockMode } from './types.ts';

/** One request, from its arrival until its promise is settled. */
export class ActiveRequest {
  readonly request: LockRequest;
  readonly name: string;
  readonly mode: LockMode;
  /** What `request` returns to its caller. */
  readonly result: Promise<unknown>;
  /** Resolves when its last try or wait at the server has ended, and any hold has been released. */
  attempt: Promise<void> = Promise.resolve();
  /** Resolves when the manager's earlier requests have been decided, and those that were granted called back. */
  turn: Promise<void> = Promise.resolve();
  resolve: (outcome: unknown) => void = ignore;

  readonly #controller = new LazyAbortController();
  readonly #stopListening: Cancel | undefined;
  #reject: (reason: unknown) => void = ignore;
  #wait: AbortController | undefined;
  #endHold = ignore;
  #hasThrown = false;

  constructor(request: LockRequest) {
    const { name, mode, signal } = request;
    this.request = request;
    this.name = name;
    this.mode = mode;
    this.result = new Promise((resolve, reject) => {
      this.resolve = resolve;
      this.#reject = reject;
    });
    this.#stopListening =
      signal &&
      onAbort(signal, () => {
        this.fail(signal.reason);
        this.withdraw();
      });
  }

  get hasFailed(): boolean {
    return this.#controller.isAborted;
  }

  /** The signal for a new wait at the server, which `withdraw` aborts. */
  beginWait(): AbortSignal {
    this.#wait = new AbortController();
    return this.#wait.signal;
  }

  withdraw(): void {
    this.#wait?.abort();
  }

  fail(error: unknown): void {
    const reason = isLoss(error) && !this.#hasThrown ? toAbortError(error) : error;
    this.#stopListening?.();
    this.#controller.abort(reason);
    this.#reject(reason);
  }

  /** Ends the hold at once. The callback cannot be stopped, so its signal is aborted. */
  markStolen(): void {
    this.fail(new DOMException('the lock was stolen', 'AbortError'));
    this.#endHold();
  }

  /** Calls `callback` once `start` has resolved and it is this request's turn. */
  whenDue(start: Promise<void>, callback: () => unknown): Promise<unknown> {
    return Promise.all([start, this.turn]).then(callback);
  }

  /** Calls back once `start` resolves, and settles when the hold may be released. */
  work(held: Held, start: Promise<void>): Promise<unknown> {
    this.#wait = undefined;
    onAbort(held.signal, () => {
      const { reason } = held.signal;
      if (isLoss(reason)) this.fail(reason);
      else this.#controller.abort(reason);
    });
    return new Promise((resolve, reject) => {
      this.#endHold = () => resolve(undefined);
      this.whenDue(start, () => this.#callBack()).then(resolve, reject);
    });
  }

  async #callBack(): Promise<unknown> {
    const { name, mode, callback } = this.request;
    const { signal } = this.#controller;
    this.#stopListening?.();
    signal.throwIfAborted();
    try {
      return await callback({ name, mode, signal });
    } catch (error) {
      this.#hasThrown = true;
      throw error;
    }
  }
}

/** A holder cannot tell a theft by another process from any other loss, so each is reported as one. */
function toAbortError(loss: LockError): Error {
  return Object.assign(new DOMException(loss.message, 'AbortError'), { cause: loss });
}

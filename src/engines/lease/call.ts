import type { Resource } from '../../core/names.ts';
import { timeoutError } from '../../core/retry.ts';
import type { Admission } from '../../core/scheduler.ts';
import type { ListNode } from '../../util/linked-list.ts';
import { type Answer, GONE, type Request } from './messages.ts';
import type { AcquisitionState, BatchItem } from './protocol.ts';

/** The acquisition that a call belongs to. */
export interface Sender extends AcquisitionState<unknown> {
  readonly resource: Resource;
  /** How long the server may be silent on one of its requests. */
  readonly timeoutMs: number;
  onSent(request: Request): void;
  /** Follows each `onSent`, even after a timeout. `answer` is absent if the request failed. */
  onSettled(request: Request, answer: Answer | undefined): void;
}

/** Whoever is waiting for a call's answer. */
export interface Caller {
  isWanted(): boolean;
}

/** One request, from the queue to its answer. */
export class Call implements Admission, BatchItem<unknown> {
  readonly acquisition: Sender;
  readonly answer: Promise<Answer>;
  /** It may be replaced by a newer one until it is sent. */
  request: Request;
  /** When it left the queue. A lease counts from here. */
  sentAt = -Infinity;
  /** When it was sent, or when the last of its round trips so far ended. */
  activeAt = -Infinity;
  readonly #caller: Caller | undefined;
  #state: 'queued' | 'sent' | 'timed-out' | 'settled' = 'queued';
  #watched: ListNode | undefined;
  #resolve!: (answer: Answer) => void;
  #reject!: (error: unknown) => void;

  constructor(acquisition: Sender, request: Request, caller: Caller | undefined) {
    this.acquisition = acquisition;
    this.request = request;
    this.#caller = caller;
    this.answer = new Promise((resolve, reject) => {
      this.#resolve = resolve;
      this.#reject = reject;
    });
  }

  get isQueued(): boolean {
    return this.#state === 'queued';
  }

  get isUrgent(): boolean {
    return this.request.op === 'renew' || this.request.op === 'release';
  }

  isWanted(): boolean {
    return this.#state !== 'timed-out' && (this.#caller?.isWanted() ?? true);
  }

  /** `watched` is its place among the calls that can time out. */
  markSent(now: number, watched: ListNode): void {
    this.#state = 'sent';
    this.sentAt = now;
    this.activeAt = now;
    this.#watched = watched;
    this.acquisition.onSent(this.request);
  }

  resolve(answer: Answer): void {
    this.#settle(answer);
    this.#resolve(answer);
  }

  reject(error: unknown): void {
    this.#settle(undefined);
    this.#reject(error);
  }

  /** Rejects the caller, who has stopped waiting. The request may still be applied. */
  interrupt(reason: unknown): void {
    this.#reject(reason);
  }

  /** Ends a call that nobody wants any more, without applying it. */
  drop(): void {
    this.resolve(GONE);
  }

  /** Rejects the caller. The request may still be applied. */
  timeOut(): void {
    this.#state = 'timed-out';
    this.#watched?.leave();
    this.#reject(timeoutError(this.acquisition.timeoutMs));
  }

  #settle(answer: Answer | undefined): void {
    const wasSent = this.#state === 'sent' || this.#state === 'timed-out';
    this.#state = 'settled';
    this.#watched?.leave();
    if (wasSent) this.acquisition.onSettled(this.request, answer);
  }
}

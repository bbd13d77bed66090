import type { Resource } from '../../core/names.ts';
import { REQUEST_TIMEOUT_MS, retryAfter } from '../../core/retry.ts';
import type { SharedLease } from '../../core/stall/shared.ts';
import { Call, type Caller, type Sender } from './call.ts';
import { SHORTEST_TIMEOUT_MS } from './call-timeouts.ts';
import type { EngineContext } from './context.ts';
import type { Answer, Op, Request } from './messages.ts';
import type { Subscriber } from './notifications.ts';

/** What another thread needs to renew an entry. */
export interface EntryAddress {
  readonly resource: Resource;
  readonly id: string;
  /** From the protocol's `exportState`. */
  readonly state: unknown;
}

/** Sends the requests about one entry, from the first until the entry is certainly gone. */
export class LeaseHandle implements Sender {
  readonly engine: EngineContext;
  readonly resource: Resource;
  readonly id: string;
  leaseMs: number;
  state: unknown;
  /** With `maxStall`, once granted: the counter that both threads draw from. */
  shared: SharedLease | undefined;
  readonly #serial: number;
  #sequence = 0;
  /** The latest renewal or release, until it is sent. */
  #queued: Call | undefined;
  /** Whether a request that has ended made the entry, or failed and so may have. */
  #mayExist = false;
  /** How many requests in flight could make the entry. */
  #creating = 0;
  #onCreatingEnded: (() => void) | undefined;
  #isClosed = false;

  constructor(engine: EngineContext, resource: Resource, leaseMs: number, id?: string) {
    this.engine = engine;
    this.resource = resource;
    this.leaseMs = leaseMs;
    this.#serial = engine.router.nextSerial();
    this.id = id ?? engine.router.idOf(this.#serial);
  }

  get timeoutMs(): number {
    return Math.min(Math.max(this.leaseMs / 3, SHORTEST_TIMEOUT_MS), REQUEST_TIMEOUT_MS);
  }

  /** Whether the server has the entry, or may have it now or later. */
  get mayHaveEntry(): boolean {
    return this.#mayExist || this.#creating > 0;
  }

  get isClosed(): boolean {
    return this.#isClosed;
  }

  /** Delivers the notices about this entry to `subscriber`, in place of any earlier one. */
  subscribe(subscriber: Subscriber): void {
    this.engine.router.subscribe(this.#serial, subscriber);
  }

  unsubscribe(): void {
    this.engine.router.unsubscribe(this.#serial);
  }

  nextSequence(): number {
    return this.shared?.nextSequence() ?? ++this.#sequence;
  }

  /** If `caller` has lost interest by the time the request's turn comes, it is not sent, and the answer is `gone`. */
  send(request: Request, caller?: Caller): Call {
    const call = new Call(this, request, caller);
    this.engine.dispatcher.send(call);
    return call;
  }

  /** As `send`, but it replaces a request of its kind that is still queued, and both callers get the one answer. */
  sendLatest(request: Op<'renew' | 'release'>, caller?: Caller): Promise<Answer> {
    const queued = this.#queued;
    if (queued?.isQueued && queued.request.op === request.op) {
      queued.request = request;
      return queued.answer;
    }
    const call = this.send(request, caller);
    this.#queued = call.isQueued ? call : undefined;
    return call.answer;
  }

  /** Removes the entry, retrying for as long as it could last. Returns `false` if it had already gone. */
  close(): Promise<boolean> {
    const { clock, background } = this.engine.context;
    if (this.#creating > 0 && !this.#isClosed) {
      // So that `locks.close()` waits for those requests, and for the release that follows them.
      background(
        new Promise<void>((resolve) => {
          this.#onCreatingEnded = resolve;
        }),
      );
    }
    this.#isClosed = true;
    this.unsubscribe();
    let expiresAt: number | undefined;
    return this.release(() => {
      expiresAt ??= clock.now() + this.leaseMs;
      return clock.now() < expiresAt;
    });
  }

  release(shouldRetry?: () => boolean): Promise<boolean> {
    const send = (): Promise<Answer> => this.sendLatest({ op: 'release', id: this.id });
    // A retry finds nothing if the first request worked and only its answer was lost, so its answer is ignored.
    return send().then(isReleased, (error: unknown) =>
      retryAfter(this.engine.context.clock, error, send, shouldRetry).then(() => true),
    );
  }

  onSent(request: Request): void {
    if (createsEntry(request)) this.#creating++;
    else if (request === this.#queued?.request) this.#queued = undefined;
  }

  onSettled(request: Request, answer: Answer | undefined): void {
    if (!createsEntry(request)) return;
    const exists = answer?.is === 'held' || answer?.is === 'waiting';
    const isLast = --this.#creating === 0;
    this.#mayExist ||= exists || answer === undefined;
    if (!this.#isClosed) return;
    // This request may have been applied after the release that was meant to undo it. Failures come in runs, and one
    // release after the last covers them all.
    if (exists || (isLast && this.#mayExist)) this.engine.context.background(this.close());
    if (isLast) this.#onCreatingEnded?.();
  }
}

function isReleased({ is }: Answer): boolean {
  return is === 'released';
}

function createsEntry({ op }: Request): boolean {
  return op === 'acquire' || op === 'resume';
}

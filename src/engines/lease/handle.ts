import type { Context } from '../../core/contracts.ts';
import { permanentError } from '../../core/errors.ts';
import type { Resource } from '../../core/names.ts';
import { jitter, REQUEST_TIMEOUT_MS, timeoutError, withRetries } from '../../core/retry.ts';
import type { Wait } from '../../core/wait.ts';
import type { Answer, BlockedAnswer, Label, Request } from './messages.ts';
import type { NotificationRouter } from './notifications.ts';
import type { Acquisition, LeaseProtocol } from './protocol.ts';

const DEFAULT_POLL_MS = 50;
/** The longest that a lost message can delay a waiter. */
const LONGEST_SLEEP_MS = 10_000;
const SHORTEST_PATIENCE_MS = 1000;

/** What the acquisitions of one engine share. */
export interface EngineContext {
  readonly context: Context;
  readonly ledger: LeaseProtocol<unknown>;
  readonly switchboard: NotificationRouter;
  readonly label: Label;
  isClosed: boolean;
}

/** One acquisition's line to its entry in the record, from the first request until the entry is surely gone. */
export class LeaseHandle implements Acquisition<unknown> {
  readonly venue: EngineContext;
  readonly resource: Resource;
  readonly id: string;
  leaseMs: number;
  state: unknown;
  heardAt = -Infinity;
  hasLeft = false;
  #beat = 0;
  /** Requests that could still create the entry, and a promise that all of them have ended. */
  #unsettled = 0;
  #settling: Promise<unknown> | undefined;

  constructor(venue: EngineContext, resource: Resource, leaseMs: number, id = venue.switchboard.newId()) {
    this.venue = venue;
    this.resource = resource;
    this.leaseMs = leaseMs;
    this.id = id;
  }

  nextBeat(): number {
    return ++this.#beat;
  }

  send(request: Request): Promise<Answer> {
    const answer = this.venue.ledger.apply(this.resource, request, this);
    if (request.op === 'acquire' || request.op === 'resume') this.#follow(answer);
    const patienceMs = Math.min(Math.max(this.leaseMs / 3, SHORTEST_PATIENCE_MS), REQUEST_TIMEOUT_MS);
    return this.#unlessSilent(answer, patienceMs);
  }

  /** Sleeps until something may have changed, and for `limitMs` at most. */
  pause(wait: Wait, obstacle: BlockedAnswer, limitMs = Infinity): Promise<void> {
    const { context, ledger } = this.venue;
    const willBeTold = obstacle.is !== 'busy' && ledger.listen?.();
    const lookInMs = willBeTold
      ? LONGEST_SLEEP_MS
      : jitter(context.pollMs ?? ledger.pollMs ?? DEFAULT_POLL_MS);
    return wait.sleep(Math.max(Math.min(lookInMs, obstacle.retryInMs, limitMs), 1));
  }

  /** Removes the entry, through outages, for as long as it could last. Gives `false` if it had already gone. */
  leave(): Promise<boolean> {
    const { clock, background } = this.venue.context;
    const lapsesAt = clock.now() + this.leaseMs;
    this.hasLeft = true;
    // So that `close()` stays for them, and for the release that follows.
    if (this.#settling) background(this.#settling);
    this.venue.switchboard.addressees.delete(this.id);
    return this.release(() => clock.now() < lapsesAt);
  }

  release(goOn?: () => boolean): Promise<boolean> {
    const attempt = (isRepeat: boolean): Promise<boolean> => {
      if (this.venue.isClosed) throw permanentError('the connection has been closed');
      // A repeat finds nothing if the first try worked and only its answer was lost.
      return this.send({ op: 'release', id: this.id }).then(({ is }) => is === 'released' || isRepeat);
    };
    return withRetries(this.venue.context.clock, attempt, goOn);
  }

  /** A request that was given up on may land after the release that was meant to undo it. */
  #follow(answer: Promise<Answer>): void {
    const settle = (isEntered: boolean): void => {
      const isLast = --this.#unsettled === 0;
      if (isLast) this.#settling = undefined;
      // Failures come in runs, and one release after the last will do for them all.
      if (this.hasLeft && (isEntered || isLast)) this.venue.context.background(this.leave());
    };
    const settled = answer.then(
      ({ is }) => settle(is === 'held' || is === 'waiting'),
      () => settle(false),
    );
    this.#settling = this.#unsettled++ === 0 ? settled : Promise.all([this.#settling, settled]);
  }

  /** To give up on a request that is getting on would waste its answer, and its repeat would compete with it. */
  #unlessSilent(answer: Promise<Answer>, patienceMs: number, limitMs = patienceMs): Promise<Answer> {
    const { clock } = this.venue.context;
    return clock.within(limitMs, answer, () => {
      const leftMs = Math.floor(this.heardAt + patienceMs - clock.now());
      if (leftMs > 0) return this.#unlessSilent(answer, patienceMs, leftMs);
      throw timeoutError(patienceMs);
    });
  }
}

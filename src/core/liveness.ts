import type { Cancel, Clock } from '../util/clock.ts';
import { ignore } from '../util/errors.ts';
import { LinkedList, type ListNode } from '../util/linked-list.ts';
import { formatMs } from './duration.ts';

export interface Loss {
  /** Completes "the lock was lost: …". */
  readonly reason: string;
  readonly cause?: unknown;
}

export interface LivenessWatcher {
  lost(loss: Loss): void;
  renewalFailed?(error: unknown): void;
}

/** Whether the holds that depend on one connection or lease still stand. Loss is final. */
export class Liveness {
  protected readonly watchers = new LinkedList<LivenessWatcher>();
  #loss: Loss | undefined;

  /** The time that holders have to stop after a loss. The lock must not be freed sooner. */
  get marginMs(): number {
    return 0;
  }

  /** The time until the server may end the holds, where there is a lease. */
  get remainingMs(): number | undefined {
    return undefined;
  }

  /** The loss, if there has been one by this instant. */
  check(): Loss | undefined {
    return this.#loss;
  }

  lose(reason: string, cause?: unknown): void {
    if (this.#loss) return;
    const loss = { reason, cause };
    this.#loss = loss;
    for (const watcher of this.watchers) watcher.lost(loss);
  }

  watch(watcher: LivenessWatcher): ListNode {
    return this.watchers.add(watcher);
  }
}

export const DEFAULT_LEASE_MS = 30_000;
const LONGEST_RETRY_MS = 3000;
const LONGEST_SLACK_MS = 100;

export interface LeaseTerms {
  readonly clock: Clock;
  marginFor(lengthMs: number): number;
}

/** Asks the server for `lengthMs` from now. `false` is a definite no; a rejection leaves it open. */
export type Extend = (lengthMs: number) => Promise<boolean>;

/**
 * Liveness that has to be renewed. It is lost a margin before the server could end it, by the local clock
 * and whatever requests are pending.
 */
export class Lease extends Liveness {
  readonly #terms: LeaseTerms;
  readonly #extend: Extend;
  #lengthMs: number;
  #expiresAt: number;
  /** Belongs to `#expiresAt`, so it changes only when that does. */
  #marginMs: number;
  /** Counts changes of length: an answer given under an older length proves nothing. */
  #revision = 0;
  #failure: unknown;
  /** Absent once stopped. */
  #cancelTimer: Cancel | undefined = ignore;

  /** `confirmedAt` is the time just before the request that the server last confirmed was sent. */
  constructor(terms: LeaseTerms, lengthMs: number, confirmedAt: number, extend: Extend) {
    super();
    this.#terms = terms;
    this.#extend = extend;
    this.#lengthMs = lengthMs;
    this.#expiresAt = confirmedAt + lengthMs;
    this.#marginMs = terms.marginFor(lengthMs);
    this.#scheduleRenewal();
  }

  /** Whether a lease confirmed this long ago has enough left to hand to a caller. */
  static isFresh(terms: LeaseTerms, lengthMs: number, confirmedAt: number): boolean {
    return terms.clock.now() - confirmedAt < (lengthMs - terms.marginFor(lengthMs)) * 0.75;
  }

  get lengthMs(): number {
    return this.#lengthMs;
  }

  override get marginMs(): number {
    return this.#marginMs;
  }

  override get remainingMs(): number {
    return this.#expiresAt - this.#terms.clock.now();
  }

  override check(): Loss | undefined {
    if (this.remainingMs <= this.marginMs) {
      this.lose(`its ${formatMs(this.#lengthMs)} lease could not be renewed in time`, this.#failure);
    }
    return super.check();
  }

  override lose(reason: string, cause?: unknown): void {
    this.stop();
    super.lose(reason, cause);
  }

  /** Ends renewal, and with it any interest in the answers still to come. */
  stop(): void {
    this.#cancelTimer?.();
    this.#cancelTimer = undefined;
  }

  /** Renews now. A refusal shows in `check()`; only a failure to get an answer rejects. */
  async renew(lengthMs = this.#lengthMs): Promise<void> {
    if (this.check()) return;
    const sentAt = this.#terms.clock.now();
    if (lengthMs !== this.#lengthMs) this.#resize(lengthMs, sentAt);
    const revision = this.#revision;
    const extended = await this.#extend(lengthMs);
    if (!this.#cancelTimer || this.check()) return;
    if (!extended) return this.lose('the server no longer has it');
    if (revision !== this.#revision) return;
    this.#failure = undefined;
    this.#expiresAt = Math.max(this.#expiresAt, sentAt + lengthMs);
    this.#marginMs = this.#terms.marginFor(lengthMs);
    this.#scheduleRenewal();
  }

  #resize(lengthMs: number, now: number): void {
    // A shorter lease may take effect even if its answer never comes.
    this.#marginMs = Math.min(this.#marginMs, this.#terms.marginFor(lengthMs));
    this.#expiresAt = Math.min(this.#expiresAt, now + lengthMs);
    this.#lengthMs = lengthMs;
    this.#revision++;
    this.#scheduleRetry();
  }

  #scheduleRenewal(): void {
    this.#schedule(this.#expiresAt - (this.#lengthMs * 2) / 3);
  }

  #scheduleRetry(): void {
    this.#schedule(this.#terms.clock.now() + Math.min(this.#lengthMs / 10, LONGEST_RETRY_MS));
  }

  /** One timer serves as both the next attempt and the deadline, so a request that hangs delays neither. */
  #schedule(attemptAt: number): void {
    if (!this.#cancelTimer) return;
    this.#cancelTimer();
    const { clock } = this.#terms;
    const deadline = this.#expiresAt - this.marginMs;
    this.#cancelTimer =
      attemptAt < deadline
        ? clock.around(attemptAt, Math.min(Math.ceil(this.#lengthMs / 300), LONGEST_SLACK_MS), this.#onDue)
        : clock.at(deadline, this.#onDue);
  }

  readonly #onDue = (): void => {
    if (this.check()) return;
    this.#scheduleRetry();
    this.renew().catch((error: unknown) => {
      if (!this.#cancelTimer) return;
      this.#failure = error;
      for (const watcher of this.watchers) watcher.renewalFailed?.(error);
    });
  };
}

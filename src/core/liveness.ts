import type { Cancel, Clock } from '../util/clock.ts';
import { LinkedList, type ListNode } from '../util/linked-list.ts';
import { formatMs } from './duration.ts';
import type { Scheduler } from './scheduler.ts';
import type { Renewer, WatchedLease } from './stall/renewer.ts';
import type { SharedLease } from './stall/shared.ts';

export interface Loss {
  /** Completes "the lock was lost: …". */
  readonly reason: string;
  readonly cause?: unknown;
}

export interface LivenessWatcher {
  lost(loss: Loss): void;
  renewalFailed?(error: unknown): void;
}

/** Whether the holds that depend on one connection or lease are still valid. Loss is final. */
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

  /** When the server may end the holds, for a caller that has just read the clock. Without a lease, never. */
  expiresAt(now: number): number {
    return now + (this.remainingMs ?? Infinity);
  }

  /** Returns the loss, if there has been one by this instant. A caller that has just read the clock passes the time. */
  check(_now?: number): Loss | undefined {
    return this.#loss;
  }

  lose(reason: string, cause?: unknown): void {
    if (this.#loss) return;
    const loss = { reason, cause };
    this.#loss = loss;
    for (const watcher of this.watchers) watcher.lost(loss);
  }

  /** Sets the time between renewals, where there is a lease. Holds that share one get the shortest that any has set. */
  renewEvery(_intervalMs: number): void {}

  watch(watcher: LivenessWatcher): ListNode {
    return this.watchers.add(watcher);
  }
}

export const DEFAULT_LEASE_MS = 30_000;
const LONGEST_RETRY_MS = 3000;
const LONGEST_SLACK_MS = 100;

/** What a lease needs of the engine's `Context`. */
export interface LeaseContext {
  readonly clock: Clock;
  /** Without it, every renewal is sent at once. */
  readonly scheduler?: Scheduler | undefined;
  marginFor(lengthMs: number): number;
}

/**
 * Asks the server to keep the lease for `lengthMs` from now. `false` means that the lease is gone; after a rejection
 * that is unknown. `Lease` calls it through the scheduler, so it must not use the scheduler itself, and must not hang.
 */
export type Extend = (lengthMs: number) => Promise<boolean>;

/**
 * A `Liveness` that renews itself. It reports a loss one margin before the server could expire the lease, by the
 * local clock, even if a renewal is still pending.
 */
export class Lease extends Liveness {
  readonly #context: LeaseContext;
  readonly #extend: Extend;
  #lengthMs: number;
  #expiresAt: number;
  /** Belongs to `#expiresAt`, so it changes only when that does. */
  #marginMs: number;
  /** Counts changes of length: an answer to a request for an older length proves nothing. */
  #revision = 0;
  #intervalMs: number | undefined;
  #failure: unknown;
  #isStopped = false;
  /** The renewal that the scheduler has not sent yet. */
  #queued: Promise<void> | undefined;
  #cancelTimer: Cancel | undefined;
  /** When the timer is set for. If that is long past, the event loop has been blocked. */
  #dueAt = Infinity;
  #watched: WatchedLease | undefined;
  readonly #onDue = this.#renewOrExpire.bind(this);

  /** `confirmedAt` is the time just before the request that the server last confirmed was sent. */
  constructor(context: LeaseContext, lengthMs: number, confirmedAt: number, extend: Extend) {
    super();
    this.#context = context;
    this.#extend = extend;
    this.#lengthMs = lengthMs;
    this.#expiresAt = confirmedAt + lengthMs;
    this.#marginMs = context.marginFor(lengthMs);
    this.#scheduleRenewal();
  }

  /** Whether a lease that was confirmed at this time has enough time left to return to a caller. */
  static isFresh(context: LeaseContext, lengthMs: number, confirmedAt: number): boolean {
    return context.clock.now() - confirmedAt < (lengthMs - context.marginFor(lengthMs)) * 0.75;
  }

  get lengthMs(): number {
    return this.#lengthMs;
  }

  override get marginMs(): number {
    return this.#marginMs;
  }

  override get remainingMs(): number {
    return this.expiresAt() - this.#context.clock.now();
  }

  override expiresAt(): number {
    if (this.#watched) this.#catchUp(this.#watched.shared);
    return this.#expiresAt;
  }

  override check(now = this.#context.clock.now()): Loss | undefined {
    if (this.#watched) {
      this.#catchUp(this.#watched.shared);
      if (this.#watched.shared.state === 'gone') this.lose('the server no longer has it');
    }
    if (now >= this.#expiresAt - this.marginMs) this.lose(this.#whyExpired(now), this.#failure);
    return super.check();
  }

  override lose(reason: string, cause?: unknown): void {
    this.stop();
    super.lose(reason, cause);
  }

  override renewEvery(intervalMs: number): void {
    if (intervalMs >= (this.#intervalMs ?? Infinity) || !this.#isActive()) return;
    this.#intervalMs = intervalMs;
    this.#scheduleRenewal();
  }

  /**
   * For `maxStall`: has the renewal thread renew this lease whenever this thread is late. `sequence` is the number
   * of the last renewal. Draw every later one from the result.
   */
  share(renewer: Renewer, address: unknown, sequence = 0): SharedLease {
    this.#watched = renewer.watch(address, sequence, this.#lengthMs, this.#overdueAt);
    return this.#watched.shared;
  }

  /** Ends renewal. A queued renewal is not sent, and answers that are still to come are ignored. */
  stop(): void {
    this.#isStopped = true;
    this.#watched?.stop();
    this.#cancelTimer?.();
  }

  /** Renews now. If the server no longer has the lease, `check()` shows it; only a failed request rejects. */
  async renew(lengthMs = this.#lengthMs): Promise<void> {
    if (!this.#isActive()) return;
    if (lengthMs !== this.#lengthMs) this.#resize(lengthMs);
    // A queued renewal is sent after this call, with the length that is current then, so it serves this call too.
    await (this.#queued ?? this.#enqueue());
  }

  /** Counts what the renewal thread has done. */
  #catchUp({ extendedTo }: SharedLease): void {
    if (extendedTo <= this.#expiresAt) return;
    this.#expiresAt = extendedTo;
    this.#marginMs = this.#context.marginFor(this.#lengthMs);
  }

  #whyExpired(now: number): string {
    const reason = `its ${formatMs(this.#lengthMs)} lease could not be renewed in time`;
    const blockedMs = now - this.#dueAt;
    if (blockedMs < this.#lengthMs / 5) return reason;
    const remedy = this.#watched
      ? 'raise maxStall if that is expected'
      : 'use a longer lease, or set maxStall';
    return `${reason}, because the event loop was blocked for at least ${formatMs(blockedMs)}; ${remedy}`;
  }

  #isActive(): boolean {
    return !this.check() && !this.#isStopped;
  }

  #enqueue(): Promise<void> {
    const { scheduler } = this.#context;
    if (!scheduler) return this.#send();
    let isSent = false;
    const send = (): Promise<void> => {
      isSent = true;
      this.#queued = undefined;
      return this.#send();
    };
    const renewal = scheduler.run(send, { isUrgent: true, isWanted: () => this.#isActive() });
    if (isSent) return renewal;
    this.#queued = renewal.catch((error: unknown) => {
      if (isSent) throw error;
    });
    return this.#queued;
  }

  async #send(): Promise<void> {
    const sentAt = this.#context.clock.now();
    const lengthMs = this.#lengthMs;
    const revision = this.#revision;
    const isExtended = await this.#extend(lengthMs);
    if (this.#isStopped || this.check()) return;
    if (!isExtended) return this.lose('the server no longer has it');
    if (revision !== this.#revision) return;
    this.#failure = undefined;
    this.#expiresAt = Math.max(this.#expiresAt, sentAt + lengthMs);
    this.#marginMs = this.#context.marginFor(lengthMs);
    this.#scheduleRenewal();
  }

  #resize(lengthMs: number): void {
    // A shorter lease may take effect even if its answer never comes.
    this.#marginMs = Math.min(this.#marginMs, this.#context.marginFor(lengthMs));
    this.#expiresAt = Math.min(this.#expiresAt, this.#context.clock.now() + lengthMs);
    this.#lengthMs = lengthMs;
    this.#revision++;
    this.#watched?.resize(lengthMs);
    this.#scheduleRetry();
  }

  /** The time between renewals. A lease that is shorter than was asked for, or a long margin, still leaves time to retry. */
  get #periodMs(): number {
    const lengthMs = this.#lengthMs;
    return Math.min(this.#intervalMs ?? lengthMs / 3, lengthMs / 2, ((lengthMs - this.#marginMs) * 2) / 3);
  }

  /** A quarter of the way from when the renewal is due to the deadline. */
  get #overdueAt(): number {
    const dueAt = this.#expiresAt - this.#lengthMs + this.#periodMs;
    return dueAt + (this.#expiresAt - this.#marginMs - dueAt) / 4;
  }

  #scheduleRenewal(): void {
    if (this.#watched) this.#watched.shared.overdueAt = this.#overdueAt;
    this.#schedule(this.#expiresAt - this.#lengthMs + this.#periodMs);
  }

  #scheduleRetry(): void {
    this.#schedule(this.#context.clock.now() + Math.min(this.#lengthMs / 10, LONGEST_RETRY_MS));
  }

  /** One timer serves as both the next attempt and the deadline, so a request that hangs delays neither. */
  #schedule(attemptAt: number): void {
    this.#cancelTimer?.();
    const { clock } = this.#context;
    const deadline = this.#expiresAt - this.marginMs;
    this.#dueAt = Math.min(attemptAt, deadline);
    this.#cancelTimer =
      attemptAt < deadline
        ? clock.around(attemptAt, Math.min(Math.ceil(this.#periodMs / 100), LONGEST_SLACK_MS), this.#onDue)
        : clock.at(deadline, this.#onDue);
  }

  #renewOrExpire(): void {
    if (this.check()) return;
    this.#scheduleRetry();
    // A renewal that is in flight may be stuck, so another overtakes it. One that is queued needs no repeat.
    if (this.#queued) return;
    this.#enqueue().catch((error: unknown) => {
      if (this.#isStopped) return;
      this.#failure = error;
      for (const watcher of this.watchers) watcher.renewalFailed?.(error);
    });
  }
}

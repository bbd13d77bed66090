import type { Claim } from '../../core/contracts.ts';
import { invalid, transientError } from '../../core/errors.ts';
import { DEFAULT_LEASE_MS, Lease } from '../../core/liveness.ts';
import { showName } from '../../core/names.ts';
import type { Wait } from '../../core/wait.ts';
import type { Cancel } from '../../util/clock.ts';
import { ignore } from '../../util/errors.ts';
import { LeaseGrant } from './grant.ts';
import { type EngineContext, LeaseHandle } from './handle.ts';
import type { Answer, BlockedAnswer, Notice, Request } from './messages.ts';
import type { Subscriber } from './notifications.ts';
import { unexpected } from './protocol.ts';

/** How long the next local waiter is kept back while this one's entry is removed. */
const WITHDRAWAL_MS = 250;

/** One acquisition, from its first request until it is granted or withdrawn. */
export class AcquireAttempt implements Subscriber {
  readonly #seat: LeaseHandle;
  readonly #claim: Claim;
  readonly #wait: Wait;
  /** The last refresh that the server confirmed. The hold's lease is counted from it. */
  #confirmed: { readonly beat: number; readonly sentAt: number } | undefined;
  #notice: Notice | undefined;
  #stopWatching: Cancel | undefined;
  #isEntered = false;
  #hasUnanswered = false;

  constructor(venue: EngineContext, claim: Claim, wait: Wait) {
    this.#seat = new LeaseHandle(venue, claim.resource, claim.leaseMs ?? DEFAULT_LEASE_MS);
    this.#claim = claim;
    this.#wait = wait;
  }

  hear(notice: Notice): void {
    this.#notice = notice;
    this.#wait.wake();
  }

  async contend(): Promise<LeaseGrant | null> {
    const { venue, resource, id, leaseMs } = this.#seat;
    const { context, switchboard } = venue;
    const wait = this.#wait;
    context.marginFor(leaseMs);
    switchboard.addressees.set(id, this);
    const nudgesBefore = switchboard.nudges;
    let grant: LeaseGrant | undefined;
    try {
      while (!grant) {
        try {
          const answer = await this.#ask();
          if (answer.is === 'waiting' || answer.is === 'busy') {
            wait.blocked(answer.holder);
            if (wait.over) return null;
            this.#stopWatching ??= switchboard.watch(resource.key, wait, nudgesBefore);
            await this.#pause(answer);
            grant = this.#handedOver();
            if (!grant && wait.over) return null;
          } else grant = this.#accept(answer);
        } catch (error) {
          this.#confirmed = undefined;
          await wait.retry(error);
        }
      }
      return grant;
    } finally {
      this.#stopWatching?.();
      if (!grant) await this.#withdraw();
    }
  }

  /** A release hands the lock over, so a notice about this very refresh saves asking again. */
  #handedOver(): LeaseGrant | undefined {
    const notice = this.#notice;
    return notice?.is === 'granted' && notice.beat === this.#confirmed?.beat ? this.#grant() : undefined;
  }

  /** Gives nothing if the entry has gone, and has to be made again. */
  #accept(answer: Answer): LeaseGrant | undefined {
    if (answer.is === 'gone') return undefined;
    if (answer.is === 'mismatch') {
      const { resource, limit } = this.#claim;
      throw invalid(
        `semaphore ${showName(resource.name)} is in use with a limit of ${answer.limit}, not ${limit}`,
      );
    }
    if (answer.is !== 'held') throw unexpected(answer);
    const grant = this.#notice?.is !== 'evicted' && this.#grant();
    if (grant) return grant;
    throw transientError('the lock was granted, but its lease had run low by the time the answer came');
  }

  /** Refreshes the entry if that is due, and otherwise only looks, which on most stores needs no write. */
  async #ask(): Promise<Answer> {
    const seat = this.#seat;
    const refresh =
      this.#refreshInMs() > 0 ? undefined : { beat: seat.nextBeat(), sentAt: seat.venue.context.clock.now() };
    const hadUnanswered = this.#hasUnanswered;
    this.#hasUnanswered = true;
    this.#notice = undefined;
    const request: Request = refresh ? this.#request(refresh.beat) : { op: 'check', id: seat.id };
    const answer = await this.#wait.unlessAbandoned(seat.send(request));
    this.#hasUnanswered = hadUnanswered;
    this.#isEntered = answer.is === 'held' || answer.is === 'waiting';
    this.#confirmed = this.#isEntered ? (refresh ?? this.#confirmed) : undefined;
    return answer;
  }

  #request(beat: number): Request {
    const { id, leaseMs, venue } = this.#seat;
    const { mode, permits, limit, note } = this.#claim;
    const { owner, process } = venue.label;
    const wait = !this.#wait.over;
    return { op: 'acquire', id, beat, mode, permits, limit, leaseMs, wait, note, owner, process };
  }

  #pause(obstacle: BlockedAnswer): Promise<void> {
    return this.#seat.pause(this.#wait, obstacle, this.#confirmed ? this.#refreshInMs() : Infinity);
  }

  #refreshInMs(): number {
    const { leaseMs, venue } = this.#seat;
    return this.#confirmed ? this.#confirmed.sentAt + leaseMs / 3 - venue.context.clock.now() : 0;
  }

  /** The grant, unless too little of its lease is left to give to a caller. */
  #grant(): LeaseGrant | undefined {
    const seat = this.#seat;
    const sentAt = this.#confirmed?.sentAt ?? -Infinity;
    if (!Lease.isFresh(seat.venue.context, seat.leaseMs, sentAt)) return undefined;
    return new LeaseGrant(seat, this.#claim.mode, sentAt);
  }

  async #withdraw(): Promise<void> {
    const { context, switchboard } = this.#seat.venue;
    switchboard.addressees.delete(this.#seat.id);
    if (!this.#isEntered && !this.#hasUnanswered) return;
    const left = this.#seat.leave().then(ignore, ignore);
    context.background(left);
    await context.clock.within(WITHDRAWAL_MS, left, ignore);
  }
}

import type { Claim } from '../../core/contracts.ts';
import { ignore, invalid, outage } from '../../core/errors.ts';
import { DEFAULT_LEASE_MS, Lease } from '../../core/liveness.ts';
import { showName } from '../../core/names.ts';
import type { Wait } from '../../core/wait.ts';
import { LeaseGrant } from './grant.ts';
import { unexpected } from './ledger.ts';
import type { Answer, Notice, Obstacle } from './protocol.ts';
import { Seat, type Venue } from './seat.ts';
import type { Addressee } from './switchboard.ts';

/** How long the next local waiter is kept back while this one's entry is removed. */
const WITHDRAWAL_MS = 250;

/** One acquisition, from its first request until it is granted or withdrawn. */
export class Contender implements Addressee {
  readonly #seat: Seat;
  readonly #claim: Claim;
  readonly #wait: Wait;
  /** The last refresh that the server confirmed. The hold's lease is counted from it. */
  #confirmed: { readonly beat: number; readonly sentAt: number } | undefined;
  #notice: Notice | undefined;
  #isEntered = false;
  #hasUnanswered = false;

  constructor(venue: Venue, claim: Claim, wait: Wait) {
    this.#seat = new Seat(venue, claim.resource, claim.leaseMs ?? DEFAULT_LEASE_MS);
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
    context.marginFor(leaseMs);
    switchboard.addressees.set(id, this);
    switchboard.watch(resource.key, this.#wait);
    let grant: LeaseGrant | null = null;
    try {
      grant = await this.#loop();
      return grant;
    } finally {
      switchboard.unwatch(resource.key, this.#wait);
      if (!grant) await this.#withdraw();
    }
  }

  async #loop(): Promise<LeaseGrant | null> {
    const wait = this.#wait;
    for (;;) {
      try {
        const answer = await this.#ask();
        if (answer.is === 'waiting' || answer.is === 'busy') {
          wait.blocked(answer.holder);
          if (wait.over) return null;
          await this.#pause(answer);
          // A release hands the lock over, so a notice about this very refresh saves asking again.
          const notice = this.#notice;
          const grant = notice?.is === 'granted' && notice.beat === this.#confirmed?.beat && this.#grant();
          if (grant) return grant;
          if (wait.over) return null;
        } else if (answer.is === 'held') {
          const grant = this.#notice?.is !== 'evicted' && this.#grant();
          if (grant) return grant;
          throw outage('the lock was granted, but its lease had run low by the time the answer came');
        } else if (answer.is === 'mismatch') {
          const { resource, limit } = this.#claim;
          throw invalid(
            `semaphore ${showName(resource.name)} is in use with a limit of ${answer.limit}, not ${limit}`,
          );
        } else if (answer.is !== 'gone') {
          throw unexpected(answer);
        }
      } catch (error) {
        this.#confirmed = undefined;
        await wait.retry(error);
      }
    }
  }

  /** Refreshes the entry if that is due, and otherwise only looks, which on most stores needs no write. */
  async #ask(): Promise<Answer> {
    const seat = this.#seat;
    const { id, leaseMs, venue } = seat;
    const { mode, permits, limit, note } = this.#claim;
    const refresh =
      this.#refreshInMs() > 0 ? undefined : { beat: seat.nextBeat(), sentAt: venue.context.clock.now() };
    const wait = !this.#wait.over;
    const hadUnanswered = this.#hasUnanswered;
    this.#hasUnanswered = true;
    this.#notice = undefined;
    const answer = await this.#wait.unlessAbandoned(
      seat.send(
        refresh
          ? {
              op: 'acquire',
              id,
              beat: refresh.beat,
              mode,
              permits,
              limit,
              leaseMs,
              wait,
              note,
              ...venue.label,
            }
          : { op: 'check', id },
      ),
    );
    this.#hasUnanswered = hadUnanswered;
    this.#isEntered = answer.is === 'held' || answer.is === 'waiting';
    this.#confirmed = this.#isEntered ? (refresh ?? this.#confirmed) : undefined;
    return answer;
  }

  #pause(obstacle: Obstacle): Promise<void> {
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

// A conditional write fails if anybody else has written the record since it was read. These rules keep other
// processes' writes from failing a holder's renewals until it loses its lease.
import type { Entry, LockRecord } from './messages.ts';

// A record takes about one write for each round trip, and each waiter refreshes its entry three times a lease. On a
// slow store the waiters could use up those writes.

/** At this load the queue stops growing, and further waiters poll with reads. */
const FULL_LOAD = 0.33;
/** From this load on, waiters put off their refreshes while a holder is renewing. */
const YIELDING_LOAD = 0.15;
/** A renewal that is later than this is no longer waited for: the holder may be dead. */
const ROUND_TRIPS_TO_RENEW = 8;

/** Returns the queue's length if it must not grow. */
export function queueLimit(record: LockRecord, roundTripMs: number): number | undefined {
  return loadOf(record, roundTripMs) < FULL_LOAD ? undefined : record.waiters.length;
}

export function mustYieldToHolder(
  record: LockRecord,
  roundTripMs: number,
  remainingMs: (entry: Entry) => number,
): boolean {
  const isRenewing = (holder: Entry): boolean => {
    const overdueMs = (2 * holder.leaseMs) / 3 - remainingMs(holder);
    // The holder counts from before it sent its last renewal, so its next is due sooner than the record shows.
    return overdueMs > -2 * roundTripMs && overdueMs < ROUND_TRIPS_TO_RENEW * roundTripMs;
  };
  return loadOf(record, roundTripMs) >= YIELDING_LOAD && record.holders.some(isRenewing);
}

/** The share of the record's time that its waiters' refreshes take. */
function loadOf({ waiters }: LockRecord, roundTripMs: number): number {
  return waiters.reduce((sum, { leaseMs }) => sum + (3 * roundTripMs) / leaseMs, 0);
}

// On a fast store, newcomers can rewrite a record many times during one round trip of a holder that is further away.
// That holder cannot tell them so, but the record shows that its renewal is late.

/** The shares of a lease after which a late renewal gets a pause. It is due after a third, or half at the latest. */
const PAUSES_AT = [0.35, 0.55, 0.75];
/** Short, since the holder may be dead or detached. At a second, a caller with a short timeout would give up. */
export const LONGEST_PAUSE_MS = 500;

/**
 * Whether newcomers must leave the record alone for now, so that a holder's late renewal can be written. A pause
 * lasts at least one step of a coarse clock, or no reading would fall in it.
 */
export function isPausedForRenewal(
  { holders }: LockRecord,
  remainingMs: (entry: Entry) => number,
  resolutionMs = 0,
): boolean {
  return holders.some((holder) => {
    const { leaseMs } = holder;
    const ageMs = leaseMs - remainingMs(holder);
    const pauseMs = Math.max(Math.min(leaseMs / 10, LONGEST_PAUSE_MS), resolutionMs);
    return PAUSES_AT.some((share) => ageMs >= share * leaseMs && ageMs < share * leaseMs + pauseMs);
  });
}

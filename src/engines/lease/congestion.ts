// A record takes about one conditional write for each round trip, and each waiter refreshes its entry three times a
// lease. On a slow store the waiters could use up those writes, and the holder's renewals would conflict until it lost
// its lease. These two rules prevent that. On a fast store neither ever applies.
import type { Entry, LockRecord } from './messages.ts';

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

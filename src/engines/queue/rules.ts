/*
 * Who holds a lock, as a function of its queue alone.
 *
 * An entry is granted once it conflicts with no earlier one. Earlier entries can only leave, so a grant
 * stands, and an entry that is blocked now has never been granted.
 *
 * An upgrade is a second entry, which keeps out all that come after it. Of those before it, it waits only for
 * the ones that may have been granted: a writer among the rest is waiting for the upgrader. If one of the rest
 * comes free, the upgrade may have been granted already or may now be waiting for it, and it cannot tell
 * which. So it steps aside, to the back of the queue.
 */
import type { Claim } from '../../core/contracts.ts';
import { conflicts, type Mode } from '../../core/modes.ts';
import type { Holder, LockState } from '../../core/types.ts';
import type { Entry } from './entry.ts';

/** The fewest entries that keep `own` waiting for as long as they all stay. None if it is its turn. */
export function blockersOf(queue: readonly Entry[], own: Entry): Entry[] {
  const earlier = queue.slice(0, queue.indexOf(own));
  if (own.limit !== undefined) {
    // One of the two is about to be refused, and until then neither limit can be trusted.
    const mismatch = !own.resize && earlier.findLast(({ limit }) => limit !== own.limit);
    return mismatch ? [mismatch] : overflow(earlier, own.limit - (own.permits ?? 0));
  }
  const rivals = own.upgrades === undefined ? earlier : grantedIn(earlier);
  const nearest = rivals.findLast(({ id, mode }) => id !== own.upgrades && conflicts(mode, own.mode));
  return nearest ? [nearest] : [];
}

/** Whether an entry whose turn has come must give it up to an upgrade. */
export function mustStepAside(queue: readonly Entry[], own: Entry): boolean {
  return queue
    .slice(queue.indexOf(own) + 1)
    .some(({ upgrades, mode }) => upgrades && conflicts(mode, own.mode) && find(queue, upgrades));
}

export function find(queue: readonly Entry[], id: string): Entry | undefined {
  return queue.find((entry) => entry.id === id);
}

/** The entries that hold, without their upgrades. */
export function holdersOf(queue: readonly Entry[]): Entry[] {
  return grantedIn(queue).filter(({ upgrades }) => upgrades === undefined);
}

/** The oldest entry sets the limit, until one resizes it. Others may be callers who are about to be refused. */
export function limitInUse(queue: readonly Entry[]): number | undefined {
  return (queue.findLast(({ resize }) => resize) ?? queue[0])?.limit;
}

export function stateOf(queue: readonly Entry[]): LockState {
  const upgraded = queue
    .filter((entry) => entry.upgrades !== undefined && blockersOf(queue, entry).length === 0)
    .map(({ upgrades }) => upgrades);
  const holders = holdersOf(queue).map((entry) =>
    toHolder(entry, upgraded.includes(entry.id) ? 'exclusive' : entry.mode),
  );
  const waiters = queue.length - holders.length - upgraded.length;
  const limit = limitInUse(queue);
  return { holders, waiters, ...(limit !== undefined && { limit }) };
}

/** The entries that conflict with no earlier one. */
export function grantedIn(queue: readonly Entry[]): Entry[] {
  const modesAhead: Mode[] = [];
  let permitsSoFar = 0;
  let limitsDiffer = false;
  return queue.filter(({ mode, limit, resize, permits = 0 }) => {
    permitsSoFar += permits;
    limitsDiffer ||= limit !== queue[0]?.limit;
    const fits = permitsSoFar <= (limit ?? 0) && (resize === true || !limitsDiffer);
    const isFree = fits && !modesAhead.some((ahead) => conflicts(ahead, mode));
    if (!modesAhead.includes(mode)) modesAhead.push(mode);
    return isFree;
  });
}

/** How many more entries like `claim` would be granted at the end of this queue. */
export function roomFor(queue: readonly Entry[], { mode, limit, permits }: Claim): number {
  if (limit === undefined) return queue.some((entry) => conflicts(entry.mode, mode)) ? 0 : Infinity;
  return Math.floor((limit - queue.reduce((sum, entry) => sum + (entry.permits ?? 0), 0)) / permits);
}

/** The shortest tail of `earlier` that takes more than `room` permits. */
function overflow(earlier: readonly Entry[], room: number): Entry[] {
  let taken = 0;
  const start = earlier.findLastIndex(({ permits = 0 }) => {
    taken += permits;
    return taken > room;
  });
  return start < 0 ? [] : earlier.slice(start);
}

function toHolder({ owner, process, at, note, permits }: Entry, mode: Mode): Holder {
  return {
    mode,
    owner,
    since: new Date(at),
    ...(process !== owner && { process }),
    ...(note !== undefined && { note }),
    ...(permits !== undefined && { permits }),
  };
}

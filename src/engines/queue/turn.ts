import { invalid, transientError } from '../../core/errors.ts';
import { showName } from '../../core/names.ts';
import type { Wait } from '../../core/wait.ts';
import type { Cancel } from '../../util/clock.ts';
import { ignore } from '../../util/errors.ts';
import type { Entry } from './entry.ts';
import type { Place } from './place.ts';
import { blockersOf, find, holdersOf, mustStepAside } from './rules.ts';

/** The longest that a watch which has silently stopped can delay a waiter, and so everybody behind it. */
const LONGEST_SLEEP_MS = 30_000;

/** A place whose turn has come. */
export interface Turn {
  readonly place: Place;
  readonly revision: bigint;
  /** The queue that showed it. */
  readonly queue: readonly Entry[];
}

/** Queues until its turn comes, joining afresh if it loses its place. Unless it wins, it leaves nothing behind. */
export async function takeTurn(newPlace: () => Promise<Place>, wait: Wait): Promise<Turn | null> {
  while (!wait.abandoned) {
    let place: Place;
    try {
      place = await newPlace();
    } catch (error) {
      await wait.retry(error);
      continue;
    }
    let outcome: Turn | 'busy' | 'displaced';
    try {
      outcome = await stand(place, wait);
    } catch (error) {
      await withdraw(place);
      throw error;
    }
    if (typeof outcome === 'object') return outcome;
    await withdraw(place);
    if (outcome === 'busy') break;
    const loss = place.shared.lease.check();
    if (loss) await wait.retry(transientError(`the place in the queue was lost: ${loss.reason}`, loss.cause));
  }
  return null;
}

async function stand(place: Place, wait: Wait): Promise<Turn | 'busy' | 'displaced'> {
  const { shared } = place;
  const { lease, context } = shared;
  const watches = new Map<string, Cancel>();
  const waker = { lost: () => wait.wake() };
  let isFirstLook = true;
  const watching = lease.watch(waker);
  try {
    while (!wait.abandoned && !lease.check()) {
      try {
        const queue = await wait.unlessAbandoned(place.look());
        const own = find(queue, place.id);
        if (!own) break;
        if (isFirstLook) checkLimit(queue, own);
        isFirstLook = false;

        const blockers = blockersOf(queue, own);
        if (blockers.length === 0) {
          if (mustStepAside(queue, own)) break;
          // The queue has just shown the entry, and here the lease is known to have time left.
          if (shared.isFresh && !lease.check()) return { place, revision: own.revision, queue };
          await wait.unlessAbandoned(lease.renew());
          continue;
        }
        wait.blocked(holdersOf(queue).find(({ id, mode }) => id !== own.upgrades && mode !== 'null')?.owner);
        if (!wait.over) watchOnly(blockers, watches, place, wait);
        await wait.sleep(context.pollMs ?? LONGEST_SLEEP_MS);
        if (wait.over) return 'busy';
      } catch (error) {
        await wait.retry(error);
      }
    }
    return wait.abandoned ? 'busy' : 'displaced';
  } finally {
    watching.leave();
    for (const cancel of watches.values()) cancel();
  }
}

function watchOnly(blockers: Entry[], watches: Map<string, Cancel>, place: Place, wait: Wait): void {
  const wanted = new Set(blockers.map(({ id }) => id));
  for (const [id, cancel] of watches) {
    if (wanted.delete(id)) continue;
    cancel();
    watches.delete(id);
  }
  for (const id of wanted) {
    const onGone = (): void => {
      watches.delete(id);
      wait.wake();
    };
    watches.set(id, place.watch(id, onGone));
  }
}

/** The oldest entry sets the limit. Others may be callers who are about to be refused too. */
function checkLimit([oldest]: Entry[], own: Entry): void {
  if (oldest?.limit === own.limit) return;
  throw invalid(
    `semaphore ${showName(own.name)} is in use with a limit of ${oldest?.limit}, not ${own.limit}`,
  );
}

/** Stays for the removal, so that the caller's next try does not meet its last, unless the session is lost. */
async function withdraw(place: Place): Promise<void> {
  const removed = place.leave().catch(ignore);
  if (!place.shared.lease.check()) await removed;
}

import { invalid, transientError } from '../../core/errors.ts';
import { showName } from '../../core/names.ts';
import { AGAIN, blocked, type PollResult } from '../../core/poll.ts';
import type { Wait } from '../../core/wait.ts';
import { ignore } from '../../util/errors.ts';
import type { ListNode } from '../../util/linked-list.ts';
import type { Entry } from './entry.ts';
import { type EntryObserver, EntryWatch } from './entry-watch.ts';
import type { OwnEntry } from './own-entry.ts';
import type { QueueSnapshot } from './reader.ts';
import { blockersOf, holdersOf, limitInUse, mustStepAside } from './rules.ts';

/** The longest that a watch which has silently stopped can delay a waiter, and so everybody behind it. */
const LONGEST_SLEEP_MS = 30_000;

/** An entry that has been granted. */
export interface Granted {
  readonly entry: OwnEntry;
  readonly revision: bigint;
  /** The queue that showed it. */
  readonly queue: QueueSnapshot;
}

/** Queues until it is granted, joining afresh if it loses its entry. Unless it wins, it leaves nothing behind. */
export async function awaitGrant(newEntry: () => Promise<OwnEntry>, wait: Wait): Promise<Granted | null> {
  let waiter: Waiter | undefined;
  let granted: Granted | null = null;
  try {
    granted = await wait.poll(async () => {
      if (wait.abandoned) return AGAIN;
      waiter ??= new Waiter(await newEntry(), wait);
      const result = await waiter.attempt();
      if (result !== 'displaced') return result;
      const loss = waiter.entry.shared.lease.check();
      await waiter.withdraw();
      waiter = undefined;
      if (loss) throw transientError(`the entry in the queue was lost: ${loss.reason}`, loss.cause);
      return AGAIN;
    });
    return granted;
  } finally {
    if (granted) waiter?.stopWatching();
    else await waiter?.withdraw();
  }
}

/** An entry that waits, and its watches on those that are in its way. */
class Waiter implements EntryObserver {
  readonly entry: OwnEntry;
  readonly #wait: Wait;
  readonly #leaseWatch: ListNode;
  readonly #watches = new Map<string, EntryWatch>();
  #isFirstRead = true;

  constructor(entry: OwnEntry, wait: Wait) {
    this.entry = entry;
    this.#wait = wait;
    this.#leaseWatch = entry.shared.lease.watch({ lost: () => wait.wake() });
  }

  /** `displaced` means that the entry is no use, and the caller has to join the queue again. */
  async attempt(): Promise<PollResult<Granted> | 'displaced'> {
    const { entry } = this;
    const { shared } = entry;
    const wait = this.#wait;
    if (wait.abandoned) return AGAIN;
    if (shared.lease.check()) return 'displaced';
    const queue = await wait.unlessAbandoned(entry.readQueue());
    const own = queue.find(entry.id);
    if (!own) return 'displaced';
    if (this.#isFirstRead) checkLimit(queue.entries, own);
    this.#isFirstRead = false;

    if (!queue.isPlainlyGranted(own)) {
      const blockers = blockersOf(queue.entries, own);
      if (blockers.length > 0) {
        if (!wait.over) this.#watchOnly(blockers);
        const holder = holdersOf(queue.entries).find(
          ({ id, mode }) => id !== own.upgrades && mode !== 'null',
        );
        return blocked(shared.context.pollMs ?? LONGEST_SLEEP_MS, holder?.owner);
      }
      if (mustStepAside(queue.entries, own)) return 'displaced';
    }
    // The queue has just shown the entry, and here the lease is known to have time left.
    if (shared.isFresh && !shared.lease.check()) return { entry, revision: own.revision, queue };
    await wait.unlessAbandoned(shared.renew());
    return AGAIN;
  }

  entryGone(id: string): void {
    this.#watches.delete(id);
    this.#wait.wake();
  }

  stopWatching(): void {
    this.#leaseWatch.leave();
    for (const watch of this.#watches.values()) watch.stop();
    this.#watches.clear();
  }

  /** Waits for the removal, so that the caller's next try does not meet its last, unless the session is lost. */
  async withdraw(): Promise<void> {
    this.stopWatching();
    const removed = this.entry.remove().catch(ignore);
    if (!this.entry.shared.lease.check()) await removed;
  }

  #watchOnly(blockers: readonly Entry[]): void {
    const wanted = new Set(blockers.map(({ id }) => id));
    for (const [id, watch] of this.#watches) {
      if (wanted.delete(id)) continue;
      watch.stop();
      this.#watches.delete(id);
    }
    const { shared, key } = this.entry;
    for (const id of wanted) this.#watches.set(id, new EntryWatch(shared, key, id, this));
  }
}

function checkLimit(queue: readonly Entry[], own: Entry): void {
  if (own.limit === undefined) return;
  const limit = limitInUse(queue.slice(0, queue.indexOf(own) + 1));
  if (limit === own.limit) return;
  throw invalid(
    `semaphore ${showName(own.name)} is in use with a limit of ${limit}, not ${own.limit}; pass resize: true to change it`,
  );
}

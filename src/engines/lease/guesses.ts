import type { Resource } from '../../core/names.ts';
import type { Snapshot } from '../../core/store.ts';
import type { Clock } from '../../util/clock.ts';
import type { Entry, LockRecord } from './messages.ts';
import type { BatchItem } from './protocol.ts';

/** A larger record has many holders, so a copy would soon be out of date, and one for each would fill the memory. */
const LARGEST_REMEMBERED_BODY = 8192;
/** A waiter that queues by a guess plans its sleep by the guess's time, so it can be this much late. */
const RECENT_MS = 20;

/** What a record is thought to be. A guess saves a read: the conditional write shows whether it was right. */
export interface Guess extends Snapshot {
  /** The id of the record's entry, if it has only one. */
  readonly onlyId?: string | undefined;
}

const ABSENT: Guess = { stored: undefined, now: 0, onlyId: undefined };

/** The latest view of a record that somebody has had to wait for. It is kept while this process has an entry there. */
interface Contended {
  /** Absent while this process only waits, since whoever grants it the lock rewrites the record. */
  readonly guess: Guess | undefined;
  readonly seenAt: number;
}

/**
 * Each acquisition remembers the record as it last saw it. Under contention they share the latest view instead,
 * because the next local waiter joins the queue between a holder's grant and its release.
 */
export class Guesses {
  readonly #clock: Clock;
  readonly #isOurs: (entry: Entry) => boolean;
  readonly #contended = new WeakMap<Resource, Contended>();

  constructor(clock: Clock, address: string) {
    const prefix = `${address}.`;
    this.#clock = clock;
    this.#isOurs = ({ id }) => id.startsWith(prefix);
  }

  /** Returns nothing if the record is best read. Newcomers guess that there is no record. */
  get(resource: Resource, items: readonly BatchItem<Guess>[]): Guess | undefined {
    const contended = this.#contended.get(resource);
    if (contended) return contended.guess;
    let areNewcomers = true;
    for (const { request, acquisition } of items) {
      if (acquisition.state) return acquisition.state;
      areNewcomers &&= request.op === 'acquire';
    }
    return areNewcomers ? ABSENT : undefined;
  }

  /** Whether the guess for a contended record is new enough to tell a waiter how long the holders have left. */
  isRecent(resource: Resource): boolean {
    return this.#clock.now() - (this.#contended.get(resource)?.seenAt ?? -Infinity) <= RECENT_MS;
  }

  /** `current` is how the store has `record`, if it said. */
  remember(
    resource: Resource,
    items: readonly BatchItem<Guess>[],
    { holders, waiters }: LockRecord,
    current: Snapshot | undefined,
  ): void {
    const onlyId = holders.length === 1 && waiters.length === 0 ? holders[0]?.id : undefined;
    const guess =
      current && (current.stored?.body.length ?? 0) <= LARGEST_REMEMBERED_BODY
        ? { stored: current.stored, now: current.now, onlyId }
        : undefined;
    for (const { acquisition } of items) acquisition.state = guess;

    // A release that empties the queue does not end the contention: the next local waiter is about to join it.
    const isContended = waiters.length > 0 || this.#contended.has(resource);
    const isHolder = isContended && holders.some(this.#isOurs);
    if (isHolder || waiters.some(this.#isOurs))
      this.#contended.set(resource, { guess: isHolder ? guess : undefined, seenAt: this.#clock.now() });
    else this.forget(resource);
  }

  /** This process has no entry left in the record. */
  forget(resource: Resource): void {
    this.#contended.delete(resource);
  }
}

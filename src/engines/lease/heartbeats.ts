import type { Clock } from '../../util/clock.ts';
import type { Entry } from './messages.ts';

type Beating = Pick<Entry, 'id' | 'beat' | 'leaseMs'>;

/** Sightings outlive a call, so that a caller who only ever tries still sees a dead holder's beat stand still. */
const MOST_KEYS = 1000;

/** Judges leases without a shared clock: an entry has lapsed once its beat has stood still for its lease. */
export class Heartbeats {
  readonly #clock: Clock;
  /** For each key, when each beat of each entry was first seen. Least recently seen first. */
  readonly #sightings = new Map<string, Map<string, number>>();

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** Call with each record that comes from the server, after it has come. */
  see(key: string, { holders, waiters }: Record<'holders' | 'waiters', readonly Beating[]>): void {
    const earlier = this.#sightings.get(key);
    const now = this.#clock.now();
    const beats = [...holders, ...waiters].map(beatOf);
    this.#sightings.delete(key);
    if (beats.length > 0)
      this.#sightings.set(key, new Map(beats.map((beat) => [beat, earlier?.get(beat) ?? now])));
    if (this.#sightings.size <= MOST_KEYS) return;
    const [oldest = key] = this.#sightings.keys();
    this.#sightings.delete(oldest);
  }

  /** Acting on a lapse takes a conditional write, which fails if the entry has beaten since it was seen. */
  remainingMs(key: string, entry: Beating): number {
    const seenAt = this.#sightings.get(key)?.get(beatOf(entry));
    return seenAt === undefined ? entry.leaseMs : seenAt + entry.leaseMs - this.#clock.now();
  }
}

function beatOf({ id, beat }: Beating): string {
  return `${beat} ${id}`;
}

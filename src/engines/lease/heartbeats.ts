import type { Clock } from '../../util/clock.ts';
import type { Entry } from './messages.ts';

type Heartbeat = Pick<Entry, 'id' | 'beat' | 'leaseMs'>;

/** Observations outlive a call, so that a caller who only ever tries still sees that a holder has stopped renewing. */
const MOST_KEYS = 1000;

/** Expires leases without a shared clock: an entry has expired once its sequence number is unchanged for its lease. */
export class Heartbeats {
  readonly #clock: Clock;
  /** For each key, when each entry was first seen with its present sequence number. Least recently read key first. */
  readonly #firstSeen = new Map<string, Map<string, number>>();

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** Call with each record that comes from the server, after it has come. */
  observe(key: string, { holders, waiters }: Record<'holders' | 'waiters', readonly Heartbeat[]>): void {
    const earlier = this.#firstSeen.get(key);
    const now = this.#clock.now();
    const versions = [...holders, ...waiters].map(versionOf);
    this.#firstSeen.delete(key);
    if (versions.length > 0)
      this.#firstSeen.set(key, new Map(versions.map((version) => [version, earlier?.get(version) ?? now])));
    if (this.#firstSeen.size <= MOST_KEYS) return;
    const [oldest = key] = this.#firstSeen.keys();
    this.#firstSeen.delete(oldest);
  }

  /** Removing an expired entry takes a conditional write, which fails if the entry was renewed since it was read. */
  remainingMs(key: string, entry: Heartbeat): number {
    const seenAt = this.#firstSeen.get(key)?.get(versionOf(entry));
    return seenAt === undefined ? entry.leaseMs : seenAt + entry.leaseMs - this.#clock.now();
  }
}

function versionOf({ id, beat }: Heartbeat): string {
  return `${beat} ${id}`;
}

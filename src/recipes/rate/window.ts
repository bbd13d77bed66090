import type { Found } from '../records.ts';

/** What is left of a rate limit. */
export interface Quota {
  /** How many permits could be taken now. */
  remaining: number;
  /** Milliseconds until all of them can be taken again, if none is taken meanwhile. */
  resetMs: number;
}

/** Permits that were granted, and when they expire. */
type Spent = readonly [until: number, permits: number];

/**
 * A grant counts from when the store applied it, which its writer cannot know. So the latest is stored as a
 * length of time from the record's own date, and the next writer moves it into `spent`.
 */
export interface RateRecord {
  readonly spent: readonly Spent[];
  readonly latest: readonly [perMs: number, permits: number];
}

/** Beyond this many grants, those in the same hundredth of a window expire together, with the last. */
const SLOTS = 100;
/** A pause is stored as a grant of more permits than any limit allows, so release 1 obeys it too. */
const PAUSE_PERMITS = 2 ** 31;

export function isRateRecord({ spent, latest }: Record<string, unknown>): boolean {
  const isPair = (pair: unknown): boolean =>
    Array.isArray(pair) && pair.length === 2 && pair.every((part) => typeof part === 'number' && part >= 0);
  return Array.isArray(spent) && spent.every(isPair) && isPair(latest);
}

/** The permits of one rate limiter that were still spent when its record was read. */
export class RateWindow {
  readonly used: number;
  readonly #spent: readonly Spent[];
  readonly #now: number;

  constructor({ record, stored, now }: Found<RateRecord>) {
    const spent: Spent[] =
      record && stored ? [...record.spent, [stored.writtenAt + record.latest[0], record.latest[1]]] : [];
    this.#spent = spent.filter(([until]) => until > now).sort(([a], [b]) => a - b);
    this.#now = now;
    this.used = this.#spent.reduce((sum, [, permits]) => sum + permits, 0);
  }

  /** How long after the read no more than `most` permits are spent. */
  msUntilAtMost(most: number): number {
    let used = this.used;
    let time = this.#now;
    for (const [until, permits] of this.#spent) {
      if (used <= most) break;
      used -= permits;
      time = until;
    }
    return Math.ceil(time - this.#now);
  }

  /** The record with one more grant. */
  spend(permits: number, perMs: number): RateRecord {
    const spent = this.#spent.length > SLOTS ? merge(this.#spent, perMs / SLOTS) : this.#spent;
    return { spent, latest: [perMs, permits] };
  }

  /** The record with a pause in place of any shorter one, or `undefined` if it is paused for that long already. */
  pause(lengthMs: number): RateRecord | undefined {
    const pauses = this.#spent.filter(([, permits]) => permits >= PAUSE_PERMITS);
    if (pauses.some(([until]) => until >= this.#now + lengthMs)) return undefined;
    return {
      spent: this.#spent.filter((entry) => !pauses.includes(entry)),
      latest: [lengthMs, PAUSE_PERMITS],
    };
  }

  /** What is left of `limit`, counting `permits` that were granted since the read and last `perMs`. */
  quota(limit: number, permits = 0, perMs = 0): Quota {
    return {
      remaining: Math.max(0, limit - this.used - permits),
      resetMs: Math.max(this.msUntilAtMost(0), permits > 0 ? perMs : 0),
    };
  }
}

/** Slots lie on a fixed grid, so however often a permit is merged, it is late by less than one of them. */
function merge(spent: readonly Spent[], slotMs: number): Spent[] {
  const slots = new Map<number, Spent>();
  for (const [until, permits] of spent) {
    const slot = Math.floor(until / slotMs);
    slots.set(slot, [until, permits + (slots.get(slot)?.[1] ?? 0)]);
  }
  return [...slots.values()];
}

import type { Change } from '../../core/store.ts';
import type { ListItem, ListPage } from './spec.ts';

/** The sweep lists this many records for each that this process leaves behind, so it gets through them faster than they are made. */
const LISTED_PER_CREATED = 4;
const MOST_REMEMBERED = 10_000;

/** The store that is swept. */
interface Swept {
  list(cursor: string | undefined): Promise<ListPage>;
  readonly getKeepMs: ((key: string) => Promise<number | undefined>) | undefined;
  delete(key: string, version: string): Promise<unknown>;
  /** How much the times in a listing may be off by. */
  readonly slackMs: number;
  readonly maxInFlight: number | undefined;
}

/** Deletes expired records from a server that does not, by going round its listing a page at a time. */
export class ListingSweep {
  readonly #store: Swept;
  readonly #stepSize: number;
  /** By key and version, so that a record which is kept for ever costs one request and not one in each sweep. */
  readonly #knownKeepMs = new Map<string, number>();
  #cursor: string | undefined;
  /** How many more records to list before resting, even if none of them has expired. */
  #toList = 0;

  constructor(store: Swept) {
    this.#store = store;
    // Removing a record can take twice as many requests as making it did.
    this.#stepSize = 2 * (store.maxInFlight ?? 64);
  }

  /** Counts a write that was applied. */
  onWrite(expected: string | undefined, { body, keepMs }: Change): void {
    if (body === undefined) this.#toList = Math.max(0, this.#toList - LISTED_PER_CREATED);
    else if (expected === undefined && keepMs !== undefined) this.#toList += LISTED_PER_CREATED;
  }

  /** Sweeps one page, and returns whether to go on with the next at once. */
  async nextPage(): Promise<boolean> {
    const { items, now, cursor } = await this.#store.list(this.#cursor);
    this.#cursor = cursor || undefined;
    this.#toList = cursor ? Math.max(0, this.#toList - items.length) : 0;
    const cutoff = now - this.#store.slackMs;
    const expired: ListItem[] = [];
    for (const step of inSteps(items, this.#stepSize)) {
      const verdicts = await Promise.all(step.map((item) => this.#hasExpired(item, cutoff)));
      expired.push(...step.filter((_, index) => verdicts[index]));
    }
    for (const step of inSteps(expired, this.#stepSize))
      await Promise.all(step.map(({ key, version }) => this.#store.delete(key, version)));
    return this.#cursor !== undefined && (expired.length > 0 || this.#toList > 0);
  }

  async #hasExpired({ key, version, writtenAt, keepMs }: ListItem, cutoff: number): Promise<boolean> {
    return writtenAt < cutoff && writtenAt + (keepMs ?? (await this.#keepMsOf(key, version))) < cutoff;
  }

  /** If the record has been rewritten since the listing, the answer is wrong, but the delete's condition fails. */
  async #keepMsOf(key: string, version: string): Promise<number> {
    if (!this.#store.getKeepMs) return Infinity;
    const id = `${key} ${version}`;
    const keepMs = this.#knownKeepMs.get(id) ?? (await this.#store.getKeepMs(key)) ?? Infinity;
    if (this.#knownKeepMs.size >= MOST_REMEMBERED) this.#knownKeepMs.clear();
    this.#knownKeepMs.set(id, keepMs);
    return keepMs;
  }
}

export function* inSteps<T>(items: readonly T[], size: number): Iterable<T[]> {
  for (let start = 0; start < items.length; start += size) yield items.slice(start, start + size);
}

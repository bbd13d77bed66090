import type { Clock } from '../../core/clock.ts';
import { ignore, outage } from '../../core/errors.ts';
import { FORMAT_VERSION, readRecord } from '../../core/format.ts';
import { backOffMs } from '../../core/retry.ts';
import type { Store } from '../../core/store.ts';

const MOST_CONFLICTS = 12;

interface Batch {
  size: number;
  readonly before: Promise<number>;
}

/** A counter made of conditional writes, for a service that cannot add. */
export class Counter {
  readonly #store: Store;
  readonly #key: string;
  readonly #clock: Clock;
  #idle: Promise<unknown> = Promise.resolve();
  /** The callers that will share the next write. Numbers are never set aside for later ones, who must outdraw. */
  #batch: Batch | undefined;

  constructor(store: Store, key: string, clock: Clock) {
    this.#store = store;
    this.#key = key;
    this.#clock = clock;
  }

  async next(): Promise<number> {
    this.#batch ??= this.#openBatch();
    const place = ++this.#batch.size;
    return (await this.#batch.before) + place;
  }

  #openBatch(): Batch {
    const batch: Batch = {
      size: 0,
      before: this.#idle.then(() => {
        this.#batch = undefined;
        return this.#add(batch.size);
      }),
    };
    this.#idle = batch.before.catch(ignore);
    return batch;
  }

  /** Gives the count as it was before. */
  async #add(amount: number): Promise<number> {
    for (let conflicts = 0; conflicts < MOST_CONFLICTS; conflicts++) {
      const { stored } = await this.#store.read(this.#key);
      const before = stored ? this.#parse(stored.body) : 0;
      const body = JSON.stringify({ v: FORMAT_VERSION, lastToken: before + amount });
      if ((await this.#store.write(this.#key, stored?.version, { body })).applied) return before;
      await this.#clock.sleep(backOffMs(conflicts));
    }
    throw outage('the fencing counter kept changing under us');
  }

  #parse(body: string): number {
    const hasShape = ({ lastToken }: Record<string, unknown>): boolean => Number.isSafeInteger(lastToken);
    return readRecord<{ lastToken: number }>(this.#key, body, hasShape).lastToken;
  }
}

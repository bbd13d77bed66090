import { randomBytes } from 'node:crypto';
import { isTransient } from '../../core/errors.ts';
import { backOffMs, withRetries } from '../../core/retry.ts';
import type { Cancel } from '../../util/clock.ts';
import { ignore } from '../../util/errors.ts';
import { type Body, type Entry, toQueue } from './entry.ts';
import type { Node } from './server.ts';
import type { SharedSession } from './sessions.ts';

/** One entry of ours, from before it is sent until it is certainly gone. */
export class Place {
  /** Chosen before anything is sent, so that a repeat finds the entry of a lost reply. */
  readonly id = randomBytes(8).toString('hex');
  readonly shared: SharedSession;
  readonly key: string;
  readonly body: Body;
  /** The queue as last seen. Absent until the server has answered an `add`. */
  #nodes: readonly Node[] | undefined;
  #unansweredAdds = 0;

  constructor(shared: SharedSession, key: string, body: Body) {
    this.shared = shared;
    this.key = key;
    this.body = body;
    shared.enter();
  }

  /** Reads the queue, joining it first if need be. */
  async look(): Promise<Entry[]> {
    const { session } = this.shared;
    if (this.#nodes) this.#nodes = await session.read(this.key, this.#nodes);
    else {
      this.#unansweredAdds++;
      this.#nodes = await session.add(this.key, this.id, JSON.stringify(this.body));
      this.#unansweredAdds--;
    }
    return toQueue(this.#nodes);
  }

  /** Calls `onGone` when an entry of this queue has gone, however often the watch has to be set again. */
  watch(id: string, onGone: () => void): Cancel {
    const { session, context } = this.shared;
    let cancel: Cancel;
    let breaks = 0;
    const arm = (): void => {
      cancel = session.watch(this.key, id, (gone) => {
        if (gone) onGone();
        else cancel = context.clock.after(backOffMs(++breaks), arm);
      });
    };
    arm();
    return () => cancel();
  }

  /**
   * Removes the entry, and gives `false` if it had already gone. If this rejects with an outage it goes on
   * trying: others keep the session alive, so the entry would never expire.
   */
  leave(): Promise<boolean> {
    const { shared } = this;
    const { clock, background } = shared.context;
    const remove = (): Promise<boolean> => shared.session.remove(this.key, this.id, this.#unansweredAdds > 0);
    const removed = withRetries(clock, async (isRepeat) => (await remove()) || isRepeat);
    const persist = (error: unknown): Promise<unknown> =>
      isTransient(error) ? withRetries(clock, remove, () => shared.keepsEntries) : Promise.reject(error);
    background(
      removed
        .catch(persist)
        // The entry can now go only with its session.
        .then(ignore, () => shared.retire())
        .finally(() => shared.exit()),
    );
    return removed;
  }
}

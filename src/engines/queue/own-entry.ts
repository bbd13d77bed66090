import { randomBytes } from 'node:crypto';
import { isTransient, transientError } from '../../core/errors.ts';
import { backOffMs, withRetries } from '../../core/retry.ts';
import { URGENT } from '../../core/scheduler.ts';
import type { Cancel } from '../../util/clock.ts';
import { ignore } from '../../util/errors.ts';
import type { Body } from './entry.ts';
import type { QueueSnapshot } from './reader.ts';
import type { Node } from './server.ts';
import type { SharedSession } from './sessions.ts';

/** One entry of ours, from before it is sent until it is certainly gone. */
export class OwnEntry {
  /** Chosen before anything is sent, so that a repeat finds the entry of a lost reply. */
  readonly id = randomBytes(8).toString('hex');
  readonly shared: SharedSession;
  readonly key: string;
  readonly body: Body;
  /** The queue as last seen. Absent until it has been read once. */
  #nodes: readonly Node[] | undefined;
  #wasSent = false;
  #unansweredAdds = 0;
  #isRemoved = false;

  constructor(shared: SharedSession, key: string, body: Body) {
    this.shared = shared;
    this.key = key;
    this.body = body;
    shared.enter();
  }

  /** Reads the queue, joining it first if need be. */
  async readQueue(): Promise<QueueSnapshot> {
    const snapshot = await this.shared.readQueue({
      key: this.key,
      known: this.#nodes ?? [],
      add: this.#nodes ? undefined : (send) => this.#add(send),
      isWanted: () => !this.#isRemoved,
    });
    this.#nodes = snapshot.nodes;
    return snapshot;
  }

  /** Calls `onGone` when an entry of this queue has gone, however often the watch has to be set again. */
  watch(id: string, onGone: () => void): Cancel {
    const { session, context } = this.shared;
    let cancel: Cancel;
    let breaks = 0;
    const arm = (): void => {
      cancel = session.watch(this.key, id, (gone) => {
        if (gone) onGone();
        else cancel = context.clock.after(backOffMs(++breaks, context.clock.backOff), arm);
      });
    };
    arm();
    return () => cancel();
  }

  /**
   * Removes the entry, and returns `false` if it had already gone. If this rejects with a transient error it goes
   * on trying: other entries keep the session alive, so this one would never expire.
   */
  remove(): Promise<boolean> {
    const { shared } = this;
    const { clock, scheduler, background } = shared.context;
    this.#isRemoved = true;
    const send = async (): Promise<boolean> =>
      this.#wasSent &&
      scheduler.run(() => shared.session.remove(this.key, this.id, this.#unansweredAdds > 0), URGENT);
    const removed = withRetries(clock, async (isRepeat) => (await send()) || isRepeat);
    const persist = (error: unknown): Promise<unknown> =>
      isTransient(error) ? withRetries(clock, send, () => shared.keepsEntries) : Promise.reject(error);
    background(
      removed
        .catch(persist)
        // The entry can now go only with its session.
        .then(ignore, () => shared.retire())
        .finally(() => shared.exit()),
    );
    return removed;
  }

  async #add<T>(send: (id: string, body: string) => Promise<T>): Promise<T> {
    if (this.#isRemoved) throw transientError('the entry was withdrawn before it was sent');
    this.#wasSent = true;
    this.#unansweredAdds++;
    const answer = await send(this.id, JSON.stringify(this.body));
    this.#unansweredAdds--;
    return answer;
  }
}

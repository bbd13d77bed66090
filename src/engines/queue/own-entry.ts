import { randomBytes } from 'node:crypto';
import { isTransient, transientError } from '../../core/errors.ts';
import { withRetries } from '../../core/retry.ts';
import { URGENT } from '../../core/scheduler.ts';
import type { Cancel } from '../../util/clock.ts';
import { ignore } from '../../util/errors.ts';
import type { Body } from './entry.ts';
import { type EntryObserver, EntryWatch } from './entry-watch.ts';
import type { QueueSnapshot } from './reader.ts';
import type { Node } from './server.ts';
import type { SharedSession } from './sessions.ts';

/** A hold that ends sooner costs no watch. Its release still finds out if the entry had gone. */
const WATCH_AFTER_MS = 50;
const NO_NODES: readonly Node[] = [];

/** One entry of ours, from before it is sent until it is certainly gone. */
export class OwnEntry {
  /** Chosen before anything is sent, so that a repeat finds the entry of a lost reply. */
  readonly id = randomBytes(8).toString('hex');
  readonly shared: SharedSession;
  readonly key: string;
  /** Absent once the entry has been added. */
  #body: Body | undefined;
  /** The queue as last seen. */
  #nodes = NO_NODES;
  #cancelTimer: Cancel | undefined;
  #watch: EntryWatch | undefined;
  #wasSent = false;
  #unansweredAdds = 0;
  #isRemoved = false;

  constructor(shared: SharedSession, key: string, body: Body) {
    this.shared = shared;
    this.key = key;
    this.#body = body;
    shared.enter();
  }

  get isRemoved(): boolean {
    return this.#isRemoved;
  }

  /** Reads the queue, joining it first if need be. */
  async readQueue(): Promise<QueueSnapshot> {
    const body = this.#body;
    const snapshot = await this.shared.readQueue({
      key: this.key,
      known: this.#nodes,
      add: body && ((send) => this.#add(body, send)),
      isWanted: () => !this.#isRemoved,
    });
    this.#body = undefined;
    this.#nodes = snapshot.nodes;
    return snapshot;
  }

  /** Once it is granted: tells `observer` if it goes by any means but `remove`. */
  watchWhileHeld(observer: EntryObserver): void {
    this.#cancelTimer = this.shared.context.clock.after(WATCH_AFTER_MS, () => {
      this.#cancelTimer = undefined;
      // They would save a long hold one fetch at most, and a process may have many holds.
      this.#nodes = NO_NODES;
      this.#watch = new EntryWatch(this.shared, this.key, this.id, observer);
    });
  }

  /**
   * Removes the entry, and returns `false` if it had already gone. If this rejects with a transient error it goes
   * on trying: other entries keep the session alive, so this one would never expire.
   */
  remove(): Promise<boolean> {
    const { shared } = this;
    const { clock, scheduler, background } = shared.context;
    this.#isRemoved = true;
    this.#cancelTimer?.();
    this.#watch?.stop();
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

  async #add<T>(body: Body, send: (id: string, body: string) => Promise<T>): Promise<T> {
    if (this.#isRemoved) throw transientError('the entry was withdrawn before it was sent');
    this.#wasSent = true;
    this.#unansweredAdds++;
    const answer = await send(this.id, JSON.stringify(body));
    this.#unansweredAdds--;
    return answer;
  }
}

import type { Scheduler } from '../../core/scheduler.ts';
import { type Call, coalesce } from '../../util/coalesce.ts';
import { groupBy } from '../../util/group-by.ts';
import { type Entry, toQueue } from './entry.ts';
import { grantedIn } from './rules.ts';
import type { Node, Session } from './server.ts';

/** A queue at one instant. Every local entry that shared the read gets the same one, so it is indexed once. */
export class QueueSnapshot {
  readonly nodes: readonly Node[];
  readonly entries: readonly Entry[];
  readonly #byId: ReadonlyMap<string, Entry>;
  readonly #granted: ReadonlySet<Entry>;

  constructor(nodes: readonly Node[]) {
    this.nodes = nodes;
    this.entries = toQueue(nodes);
    this.#byId = new Map(this.entries.map((entry) => [entry.id, entry]));
    const hasUpgrade = this.entries.some(({ upgrades }) => upgrades !== undefined);
    this.#granted = new Set(hasUpgrade ? [] : grantedIn(this.entries));
  }

  find(id: string): Entry | undefined {
    return this.#byId.get(id);
  }

  /** A quick test for the usual case: the entry is granted, and the queue has no upgrade. */
  isPlainlyGranted(entry: Entry): boolean {
    return this.#granted.has(entry);
  }
}

/** One entry's request to see its queue. */
export interface ReadRequest {
  readonly key: string;
  /** The nodes that it has seen, which need not be fetched again. */
  readonly known: readonly Node[];
  /** Set if the entry has to be added first. It sends that request by way of `send`. */
  readonly add: (<T>(send: (id: string, body: string) => Promise<T>) => Promise<T>) | undefined;
  isWanted(): boolean;
}

type ReadCall = Call<ReadRequest, QueueSnapshot>;

/**
 * Returns a function that adds an entry if need be, and reads its queue. The requests for one queue in one tick share
 * a read: if each of a thousand readers read all the others, that would be half a million entries.
 */
export function queueReader(
  session: Session,
  scheduler: Scheduler,
): (request: ReadRequest) => Promise<QueueSnapshot> {
  async function read(key: string, calls: readonly ReadCall[]): Promise<Node[]> {
    const first = (calls[0] as ReadCall).input;
    const { add } = first;
    if (add && calls.length === 1)
      return scheduler.run(() => add((id, body) => session.addAndRead(key, id, body)), first);
    const additions = calls.map(({ input, reject }) => {
      const { add } = input;
      return add && scheduler.run(() => add((id, body) => session.add(key, id, body)), input).catch(reject);
    });
    await Promise.all(additions);
    const isWanted = (): boolean => calls.some(({ input }) => input.isWanted());
    return scheduler.run(() => session.read(key, first.known), { isWanted });
  }

  async function answer([key, calls]: [string, ReadCall[]]): Promise<void> {
    try {
      const snapshot = new QueueSnapshot(await read(key, calls));
      for (const call of calls) call.resolve(snapshot);
    } catch (error) {
      for (const call of calls) call.reject(error);
    }
  }

  return coalesce((calls) => {
    const byKey = groupBy(calls, ({ input }) => input.key);
    return Promise.all([...byKey].map(answer));
  });
}

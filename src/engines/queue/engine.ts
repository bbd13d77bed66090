import type { Capability, Claim, Context, Engine, Grant } from '../../core/contracts.ts';
import { DEFAULT_LEASE_MS } from '../../core/liveness.ts';
import type { Resource } from '../../core/names.ts';
import type { Store } from '../../core/store.ts';
import { sweeper } from '../../core/sweeper.ts';
import type { ListedLock, LockState } from '../../core/types.ts';
import type { Wait } from '../../core/wait.ts';
import { type Entry, toBody, toQueue } from './entry.ts';
import { QueueGrant } from './grant.ts';
import { Place } from './place.ts';
import { holdersOf, stateOf } from './rules.ts';
import type { Node, QueueServer } from './server.ts';
import { Sessions } from './sessions.ts';
import { Tries } from './tries.ts';
import { type Turn, takeTurn } from './turn.ts';

/** Locks as queues of entries, on a server that orders them and deletes them with their session. */
export class QueueEngine implements Engine {
  readonly capabilities: ReadonlySet<Capability> = new Set([
    'shared',
    'update',
    'intent',
    'semaphore',
    'fence',
    'inspect',
    'force-release',
    'store',
  ]);
  readonly store: Store;
  readonly #context: Context;
  readonly #server: QueueServer;
  readonly #sessions: Sessions;
  readonly #tries = new Tries();
  readonly #tidy: (lifetimeMs: number) => void;

  constructor(context: Context, server: QueueServer) {
    this.store = server.store;
    this.#context = context;
    this.#server = server;
    this.#sessions = new Sessions(context, server);
    this.#tidy = sweeper(server.store, context);
  }

  ready(): Promise<void> {
    return this.#server.ready();
  }

  async acquire(claim: Claim, wait: Wait): Promise<Grant | null> {
    const leaseMs = claim.leaseMs ?? DEFAULT_LEASE_MS;
    const body = toBody(claim, this.#context);
    const queue = (): Promise<Turn | null> =>
      takeTurn(async () => new Place(await this.#sessions.for(leaseMs), claim.resource.key, body), wait);
    const turn = await (wait.over ? this.#tries.run(claim, wait, queue) : queue());
    if (turn) this.#tidy(leaseMs);
    return turn && new QueueGrant(turn, leaseMs);
  }

  async inspect({ key }: Resource): Promise<LockState> {
    return stateOf(toQueue(await this.#server.read(key)));
  }

  async *list(): AsyncIterable<ListedLock> {
    for await (const { key, nodes } of this.#server.scan()) {
      const queue = readable(nodes);
      const [oldest] = queue;
      if (oldest?.namespace === this.#context.namespace) yield { name: oldest.name, key, ...stateOf(queue) };
    }
  }

  /** Waiters keep their places. */
  async forceRelease({ key }: Resource): Promise<number> {
    const queue = toQueue(await this.#server.read(key));
    const evict = ({ id }: { id: string }): Promise<boolean> => this.#server.evict(key, id);
    const ended = await Promise.all(holdersOf(queue).map(evict));
    await Promise.all(queue.filter(({ upgrades }) => upgrades !== undefined).map(evict));
    return ended.filter(Boolean).length;
  }

  async close(): Promise<void> {
    await this.#sessions.close();
    await this.#server.close();
  }
}

/** A queue that cannot be read belongs to no namespace, and must not hide the others from a listing. */
function readable(nodes: readonly Node[]): Entry[] {
  try {
    return toQueue(nodes);
  } catch {
    return [];
  }
}

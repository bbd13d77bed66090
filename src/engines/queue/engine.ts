import type { Capability, Claim, Context, Engine, Grant } from '../../core/contracts.ts';
import { DEFAULT_LEASE_MS } from '../../core/liveness.ts';
import type { Resource } from '../../core/names.ts';
import type { Store } from '../../core/store.ts';
import { sweeper } from '../../core/sweeper.ts';
import type { ListedLock, LockState } from '../../core/types.ts';
import type { Wait } from '../../core/wait.ts';
import { awaitGrant, type Granted } from './await-grant.ts';
import { type Entry, toBody, toQueue } from './entry.ts';
import { QueueGrant } from './grant.ts';
import { OwnEntry } from './own-entry.ts';
import { holdersOf, stateOf } from './rules.ts';
import type { Node, QueueServer } from './server.ts';
import { Sessions } from './sessions.ts';
import { TryCoalescer } from './tries.ts';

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
  readonly extend?: NonNullable<Engine['extend']>;
  readonly #context: Context;
  readonly #server: QueueServer;
  readonly #sessions: Sessions;
  readonly #tries = new TryCoalescer();
  readonly #sweep: (lifetimeMs: number) => void;

  constructor(context: Context, server: QueueServer) {
    this.store = server.store;
    if (server.keepAlive) this.extend = async (id) => (await server.keepAlive?.(String(id))) === true;
    this.#context = context;
    this.#server = server;
    this.#sessions = new Sessions(context, server);
    this.#sweep = sweeper(server.store, context);
  }

  ready(): Promise<void> {
    return this.#server.ready();
  }

  async acquire(claim: Claim, wait: Wait): Promise<Grant | null> {
    const leaseMs = claim.leaseMs ?? DEFAULT_LEASE_MS;
    const body = toBody(claim, this.#context);
    const newEntry = async (): Promise<OwnEntry> =>
      new OwnEntry(await this.#sessions.for(leaseMs), claim.resource.key, body);
    const attempt = (): Promise<Granted | null> => awaitGrant(newEntry, wait);
    const granted = await (wait.over ? this.#tries.run({ claim, wait, attempt }) : attempt());
    if (granted) this.#sweep(leaseMs);
    return granted && new QueueGrant(granted, claim, leaseMs);
  }

  async inspect({ key }: Resource): Promise<LockState> {
    return stateOf(toQueue(await this.#server.read(key)));
  }

  async *list(allNamespaces?: boolean): AsyncIterable<ListedLock> {
    for await (const { key, nodes } of this.#server.scan()) {
      const queue = readable(nodes);
      const [oldest] = queue;
      if (!oldest) continue;
      const { name, namespace } = oldest;
      if (allNamespaces || namespace === this.#context.namespace)
        yield { name, ...(allNamespaces && { namespace }), key, ...stateOf(queue) };
    }
  }

  /** Waiters stay in the queue. */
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

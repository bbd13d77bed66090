import type { Context } from '../../core/contracts.ts';
import type { Resource } from '../../core/names.ts';
import { answered } from '../../core/retry.ts';
import type { ListedLock, LockState } from '../../core/types.ts';
import type { Inbox, Ledger } from '../../engines/lease/index.ts';
import { type Answer, formatNotices, parseNotices, type Request } from '../../engines/lease/protocol.ts';
import { Batcher } from './batcher.ts';
import type { Connection } from './driver/connection.ts';
import { Script } from './driver/script.ts';
import { Subscription } from './driver/subscription.ts';
import { readLocks, type Sighting } from './inspection.ts';
import { CHANNEL_PREFIX, PROBE_KEY, redisKey, scan } from './keys.ts';
import { RedisStore } from './store.ts';

/** A write that changes nothing, so that a replica or a user without rights fails at once. */
const PROBE = new Script<number>(`return tostring(redis.call('DEL', KEYS[1]))`);

/** Locks on one server or Cluster, which runs the rules itself. */
export class RedisLedger implements Ledger {
  readonly store: RedisStore;
  readonly #context: Context;
  readonly #connection: Connection;
  readonly #batcher: Batcher;
  readonly #subscription: Subscription;

  constructor(context: Context, inbox: Inbox, connection: Connection, replicas: number) {
    this.store = new RedisStore(context.clock, connection, replicas);
    this.#context = context;
    this.#connection = connection;
    this.#batcher = new Batcher(connection, replicas);
    this.#subscription = new Subscription(context.clock, connection, CHANNEL_PREFIX + inbox.address, {
      receive: (message) => inbox.receive(replicas > 0 ? asHints(message) : message),
      nudge: () => inbox.nudge(),
    });
  }

  async ready(): Promise<void> {
    const probed = this.#connection.use((client) => PROBE.run(client, [PROBE_KEY]));
    await answered(this.#context.clock, probed);
  }

  apply(resource: Resource, request: Request): Promise<Answer> {
    return (
      request.op === 'evict' ? this.#evict(resource) : this.#batcher.submit(resource, request)
    ) as Promise<Answer>;
  }

  listen(): boolean {
    return this.#subscription.listen();
  }

  nextToken(): Promise<number> {
    return this.store.nextToken();
  }

  async inspect({ key }: Resource): Promise<LockState> {
    const [sighting] = await this.#connection.use((client) => readLocks(client, [redisKey(key)]));
    return (sighting as Sighting).state;
  }

  async *list(): AsyncIterable<ListedLock> {
    const { clock, namespace } = this.#context;
    for (const prefix of ['lock.', 'sem.']) {
      for await (const { key, head, state } of scan(clock, this.#connection, prefix, readLocks)) {
        const isInUse = state.holders.length > 0 || state.waiters;
        if (isInUse && head?.namespace === namespace) yield { name: head.name, key, ...state };
      }
    }
  }

  async close(): Promise<void> {
    this.#subscription.close();
    this.#connection.close();
  }

  async #evict(resource: Resource): Promise<unknown> {
    const holders = await this.#batcher.submit(resource, { op: 'holders' });
    return this.#batcher.submit(resource, { op: 'evict', ids: holders.is === 'holders' ? holders.ids : [] });
  }
}

/** A grant is announced before it has reached a replica. With no beat to match, the waiter has to ask. */
function asHints(message: string): string {
  return formatNotices(parseNotices(message).map((notice) => ({ ...notice, beat: 0 })));
}

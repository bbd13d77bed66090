import type { Context } from '../../core/contracts.ts';
import type { Resource } from '../../core/names.ts';
import type { ListedLock, LockState } from '../../core/types.ts';
import type { Inbox, LeaseProtocol } from '../../engines/lease/index.ts';
import { type Answer, formatNotices, parseNotices, type Request } from '../../engines/lease/messages.ts';
import { Subscription } from '../../kit/subscription.ts';
import { Batcher } from './batcher.ts';
import { type Connection, subscriber } from './driver/connection.ts';
import { Script } from './driver/script.ts';
import { readLocks, type Sighting } from './inspection.ts';
import { CHANNEL_PREFIX, PROBE_KEY, redisKey, scan } from './keys.ts';
import { RedisStore } from './store.ts';

/** A write that changes nothing, so that a replica or a user without rights fails at once. */
const PROBE = new Script<number>(`return tostring(redis.call('DEL', KEYS[1]))`);

/** Locks on one server or Cluster, which runs the rules itself. */
export class RedisProtocol implements LeaseProtocol {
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
    const receive = (message: string): void => inbox.receive(replicas > 0 ? asHints(message) : message);
    const connector = subscriber(connection, CHANNEL_PREFIX + inbox.address, receive);
    this.#subscription = new Subscription(connector, context.clock, () => inbox.nudge());
  }

  async ready(): Promise<void> {
    await this.#connection.use((client) => PROBE.run(client, [PROBE_KEY]));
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
    await Promise.all([this.#subscription.close(), this.#connection.close()]);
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

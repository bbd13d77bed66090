import type { Context } from '../../core/contracts.ts';
import type { Resource } from '../../core/names.ts';
import type { ListedLock, LockState } from '../../core/types.ts';
import type { Inbox, LeaseProtocol } from '../../engines/lease/index.ts';
import { type Answer, formatNotices, parseNotices, type Request } from '../../engines/lease/messages.ts';
import { Subscription } from '../../kit/subscription.ts';
import type { RedisConnection } from './connection.ts';
import { decodeListed, decodeLock, readLocks, type StoredLock } from './inspection.ts';
import { CHANNEL_PREFIX, PROBE_KEY } from './keys.ts';
import type { ScriptAnswer } from './lua/apply.ts';
import { type LockRequest, requestSender } from './requests.ts';
import { scan } from './scan.ts';
import { Script } from './script.ts';
import { RedisStore } from './store.ts';

/** A write that changes nothing, so that a replica or a user without rights fails at once. */
const PROBE = new Script<number>(`return tostring(redis.call('DEL', KEYS[1]))`);

/** Locks on one server or Cluster, which runs the lease rules itself, in Lua. */
export class RedisProtocol implements LeaseProtocol {
  readonly store: RedisStore;
  readonly #namespace: string;
  readonly #connection: RedisConnection;
  readonly #send: (request: LockRequest) => Promise<ScriptAnswer>;
  readonly #read: (key: string) => Promise<StoredLock>;
  readonly #subscription: Subscription;

  constructor(context: Context, inbox: Inbox, connection: RedisConnection, replicas: number) {
    this.store = new RedisStore(connection, replicas);
    this.#namespace = context.namespace;
    this.#connection = connection;
    this.#send = requestSender(connection, replicas);
    this.#read = connection.batched((key) => key, readLocks);
    const receive = (message: string): void => inbox.receive(replicas > 0 ? asHints(message) : message);
    const subscriber = connection.subscriber(CHANNEL_PREFIX + inbox.address, receive);
    this.#subscription = new Subscription(subscriber, context.clock, () => inbox.nudge());
  }

  async ready(): Promise<void> {
    await this.#connection.use((client) => PROBE.run(client, [PROBE_KEY]));
  }

  apply(resource: Resource, request: Request): Promise<Answer> {
    return (
      request.op === 'evict' ? this.#evict(resource) : this.#send({ resource, request })
    ) as Promise<Answer>;
  }

  listen(): boolean {
    return this.#subscription.listen();
  }

  nextToken(): Promise<number> {
    return this.store.nextToken();
  }

  async inspect({ key }: Resource): Promise<LockState> {
    return decodeLock(await this.#read(key)).state;
  }

  async *list(allNamespaces?: boolean): AsyncIterable<ListedLock> {
    for (const prefix of ['lock.', 'sem.']) {
      for await (const lock of scan(this.#connection, prefix, this.#read)) {
        const listed = decodeListed(this.#namespace, lock, allNamespaces);
        if (listed) yield listed;
      }
    }
  }

  async close(): Promise<void> {
    await Promise.all([this.#subscription.close(), this.#connection.close()]);
  }

  /** Names the holders to remove, so that their successors are spared if a driver resends the request. */
  async #evict(resource: Resource): Promise<ScriptAnswer> {
    const holders = await this.#send({ resource, request: { op: 'holders' } });
    return this.#send({
      resource,
      request: { op: 'evict', ids: holders.is === 'holders' ? holders.ids : [] },
    });
  }
}

/** A grant is announced before it has reached a replica. Without its sequence number, the waiter must ask. */
function asHints(message: string): string {
  return formatNotices(parseNotices(message).map((notice) => ({ ...notice, beat: 0 })));
}

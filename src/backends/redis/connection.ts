import { permanentError } from '../../core/errors.ts';
import type { Connector, ConnectScope } from '../../kit/connector.ts';
import { LazyClient } from '../../kit/lazy-client.ts';
import type { Clock } from '../../util/clock.ts';
import { type Call, coalesce } from '../../util/coalesce.ts';
import { groupBy } from '../../util/group-by.ts';
import type { Client } from './driver/client.ts';
import { ownConnector } from './driver/connectors.ts';
import { isCrossSlot } from './errors.ts';
import { hashTag } from './keys.ts';

/** Small enough not to block the server, and for it to work on one batch while this process fills the next. */
const LARGEST_BATCH = 32;

/** The connection to one server, one Cluster, or the primary that a set of Sentinels name. */
export class RedisConnection extends LazyClient<Client> {
  /** The open subscriptions, which end with the client: it may be replaced because the primary has moved. */
  readonly #subscribers: Set<ConnectScope>;
  #enforcesSlots: boolean;

  constructor(connector: Connector<Client>, clock: Clock, isCluster: boolean) {
    const subscribers = new Set<ConnectScope>();
    const connect: Connector<Client>['connect'] = (scope) => {
      scope.onClose(() => {
        for (const subscriber of subscribers) subscriber.lost();
      });
      return connector.connect(scope);
    };
    super({ ...connector, connect }, clock);
    this.#subscribers = subscribers;
    this.#enforcesSlots = isCluster;
  }

  /**
   * Returns a function whose calls in one tick reach `send` in as few batches as their slots allow. `send` settles
   * each call. Each batch is a request of its own, so that one silent node of a Cluster is noticed.
   */
  batched<Input, Output>(
    keyOf: (input: Input) => string,
    send: (client: Client, calls: readonly Call<Input, Output>[]) => Promise<void>,
  ): (input: Input) => Promise<Output> {
    type Calls = readonly Call<Input, Output>[];
    const sendAll = (calls: Calls): Promise<unknown> => {
      if (calls.length === 1) return this.use((client) => send(client, calls));
      const isBySlot = this.#enforcesSlots;
      const groups = isBySlot ? [...groupBy(calls, ({ input }) => hashTag(keyOf(input))).values()] : [calls];
      return Promise.all(groups.flatMap(inBatches).map((batch) => sendBatch(batch, isBySlot)));
    };
    const sendBatch = (calls: Calls, isBySlot: boolean): Promise<unknown> =>
      this.use((client) => send(client, calls)).catch((error: unknown) => {
        if (isBySlot || calls.length === 1 || !isCrossSlot(error)) return rejectAll(calls, error);
        // A single endpoint can enforce slots too, as a Cluster of one node and Azure Managed Redis do.
        this.#enforcesSlots = true;
        return sendAll(calls).catch((error: unknown) => rejectAll(calls, error));
      });
    return coalesce(sendAll, { sendsLoneCallsAtOnce: true });
  }

  /** Subscribes on a connection of its own. Any node of a Cluster will do, since all get every message. */
  subscriber(channel: string, onMessage: (message: string) => void): Connector<unknown> {
    const own = ownConnector((scope) => {
      this.#subscribers.add(scope);
      scope.onClose(() => this.#subscribers.delete(scope));
      return this.use(async (client) => {
        if (!client.duplicateNode) throw permanentError('this client cannot subscribe');
        return client.duplicateNode();
      });
    });
    return { ...own, connect: async (scope) => (await own.connect(scope)).subscribe(channel, onMessage) };
  }
}

function rejectAll(calls: readonly Call<unknown, never>[], error: unknown): void {
  for (const call of calls) call.reject(error);
}

function inBatches<T>(items: readonly T[]): T[][] {
  const length = Math.ceil(items.length / LARGEST_BATCH);
  return Array.from({ length }, (_, index) =>
    items.slice(index * LARGEST_BATCH, (index + 1) * LARGEST_BATCH),
  );
}

import type { Store } from '../../core/store.ts';
import type { Node, QueueServer, Session } from '../../engines/queue/index.ts';
import type { Layout } from '../../kit/tree.ts';
import {
  decode,
  deleteKey,
  encode,
  found,
  type KeyValue,
  notWrittenAfter,
  scan,
  type Transport,
  under,
  writtenAt,
} from './api.ts';
import { isLeaseGone } from './errors.ts';
import { Watches } from './watches.ts';

/** An entry is a key on a lease, and its revision is the key's. */
export class EtcdServer implements QueueServer {
  readonly store: Store;
  readonly #transport: Transport;
  readonly #layout: Layout;
  readonly #watches: Watches;

  constructor(transport: Transport, layout: Layout, store: Store) {
    this.store = store;
    this.#transport = transport;
    this.#layout = layout;
    this.#watches = new Watches(transport, (key, id) => this.#path(key, id));
  }

  async ready(): Promise<void> {
    await this.#transport.call('range', { key: encode(this.#layout.queues) });
  }

  async openSession(lengthMs: number, onEnd: (reason: string) => void): Promise<Session> {
    const transport = this.#transport;
    const { ID, TTL, header } = await transport.call('grant', { TTL: Math.ceil(lengthMs / 1000) });
    // Requests can overtake each other. Writing this key fails every `add` that was sent before the write.
    const barrier = encode(`${this.#layout.root}/barriers/${ID}`);
    let latestSeen = BigInt(header.revision);

    const noticeEnd = (error: unknown): never => {
      if (isLeaseGone(error)) onEnd('etcd no longer has its lease');
      throw error;
    };

    const add = async (key: string, id: string, body: string, reads: object[]): Promise<Node[]> => {
      const entry = encode(this.#path(key, id));
      const reply = await transport
        .call('txn', {
          compare: [writtenAt(entry, '0'), notWrittenAfter(barrier, latestSeen)],
          success: [{ request_put: { key: entry, value: encode(body), lease: ID } }, ...reads],
          failure: reads,
        })
        .catch(noticeEnd);
      latestSeen = BigInt(reply.header.revision);
      return found(reply).map((pair) => this.#toNode(pair));
    };

    return {
      id: ID,
      lengthMs: Number(TTL) * 1000,
      slackMs: 0,
      isBorrowed: false,
      keepAlive: () => this.keepAlive(ID),
      add: (key, id, body) => add(key, id, body, []),
      addAndRead: (key, id, body) => add(key, id, body, [{ request_range: under(this.#path(key)) }]),
      read: (key) => this.read(key),
      remove: (key, id, inDoubt) => {
        const raiseBarrier = inDoubt ? [{ request_put: { key: barrier, lease: ID } }] : [];
        return deleteKey(transport, this.#path(key, id), ...raiseBarrier).catch((error: unknown) =>
          isLeaseGone(error) ? false : Promise.reject(error),
        );
      },
      watch: (key, id, report) => this.#watches.add(key, id, report),
      end: async () => void (await transport.call('revoke', { ID })),
    };
  }

  async keepAlive(ID: string): Promise<boolean> {
    return Number((await this.#transport.call('keepAlive', { ID })).TTL) > 0;
  }

  async read(key: string): Promise<Node[]> {
    const { kvs = [] } = await this.#transport.call('range', under(this.#path(key)));
    return kvs.map((pair) => this.#toNode(pair));
  }

  async *scan(): AsyncIterable<{ key: string; nodes: Node[] }> {
    let queue: { key: string; nodes: Node[] } | undefined;
    for await (const pair of scan(this.#transport, `${this.#layout.queues}/`)) {
      const { key, ...node } = this.#toNode(pair);
      if (queue && queue.key !== key) yield queue;
      if (queue?.key !== key) queue = { key, nodes: [] };
      queue.nodes.push(node);
    }
    if (queue) yield queue;
  }

  evict(key: string, id: string): Promise<boolean> {
    return deleteKey(this.#transport, this.#path(key, id));
  }

  close(): Promise<void> {
    return this.#transport.close();
  }

  #path(key: string, id = ''): string {
    return `${this.#layout.queues}/${key}/${id}`;
  }

  #toNode(pair: KeyValue): Node & { key: string } {
    const path = decode(pair.key);
    const [key = '', ...id] = path.slice(this.#layout.queues.length + 1).split('/');
    return { key, id: id.join('/'), path, revision: BigInt(pair.create_revision), body: decode(pair.value) };
  }
}

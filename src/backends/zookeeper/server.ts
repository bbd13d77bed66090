import type { Store } from '../../core/store.ts';
import type { Node, QueueServer, Session } from '../../engines/queue/index.ts';
import { ignore } from '../../util/errors.ts';
import type { Connection } from './connection.ts';
import { EPHEMERAL, PERSISTENT, toBigInt } from './driver.ts';
import type { Ensemble } from './ensemble.ts';
import { inPages } from './pages.ts';
import { ZookeeperStore } from './store.ts';

/**
 * An entry is an ephemeral node, ordered by the transaction that made it. It is not a sequential one: with a name
 * known in advance a create is safe to repeat, and there is no 32-bit counter to wrap around.
 */
export class ZookeeperServer implements QueueServer {
  readonly store: Store;
  readonly #ensemble: Ensemble;
  readonly #queues: string;

  constructor(ensemble: Ensemble) {
    this.store = new ZookeeperStore(ensemble);
    this.#ensemble = ensemble;
    this.#queues = ensemble.layout.queues;
  }

  async ready(): Promise<void> {
    await (await this.#ensemble.common()).data(this.#queues);
  }

  async openSession(lengthMs: number, onEnd: (reason: string) => void): Promise<Session> {
    const ensemble = this.#ensemble;
    const connection = await ensemble.begin(lengthMs);
    const stopListening = connection.onExpiry(() => onEnd('its ZooKeeper session expired'));
    const unlessExpired = (error: unknown): false | Promise<never> =>
      connection.hasExpired ? false : Promise.reject(error);
    return {
      lengthMs: connection.timeoutMs,
      // A follower reports a client's activity to the leader only at the next ping, so the last keepalive may never count.
      slackMs: Math.floor(connection.timeoutMs / 3),
      isBorrowed: ensemble.isBorrowed,
      keepAlive: () => connection.sync(this.#queues).then(() => true, unlessExpired),
      add: (key, id, body) => this.#add(connection, key, id, body),
      addAndRead: (key, id, body) => this.#addAndRead(connection, key, id, body),
      read: (key, known) => this.#read(connection, key, known),
      // A session's requests are applied in order, so no create can overtake this.
      remove: (key, id) => this.#remove(connection, key, id).catch(unlessExpired),
      watch: (key, id, report) => connection.watch(`${this.#queues}/${key}`, id, report),
      end() {
        stopListening();
        return ensemble.end(connection);
      },
    };
  }

  async read(key: string): Promise<Node[]> {
    return this.#read(await this.#synced(), key);
  }

  async *scan(): AsyncIterable<{ key: string; nodes: Node[] }> {
    const connection = await this.#synced();
    const keys = (await connection.children(this.#queues)).sort();
    for await (const page of inPages(keys, async (key) => ({
      key,
      nodes: await this.#read(connection, key),
    }))) {
      yield* page.filter(({ nodes }) => nodes.length > 0);
    }
  }

  async evict(key: string, id: string): Promise<boolean> {
    return this.#remove(await this.#ensemble.common(), key, id);
  }

  close(): Promise<void> {
    return this.#ensemble.close();
  }

  async #synced(): Promise<Connection> {
    const connection = await this.#ensemble.common();
    await connection.sync(this.#queues);
    return connection;
  }

  /** If another's release deletes the parent between the two, the entry is missing and the engine joins afresh. */
  async #add(connection: Connection, key: string, id: string, body: string): Promise<void> {
    const parent = `${this.#queues}/${key}`;
    const [outcome] = await Promise.all([
      this.#ensemble.create(connection, parent, '', PERSISTENT),
      this.#ensemble.create(connection, `${parent}/${id}`, body, EPHEMERAL),
    ]);
    if (outcome === 'NO_NODE') await this.#ensemble.ensurePaths(connection);
  }

  /** Sends it all at once, since a session's requests are applied in order. */
  async #addAndRead(connection: Connection, key: string, id: string, body: string): Promise<Node[]> {
    const [, ids, own] = await Promise.all([
      this.#add(connection, key, id, body),
      connection.children(`${this.#queues}/${key}`),
      this.#node(connection, key, id),
    ]);
    return own ? this.#read(connection, key, [own], ids) : [];
  }

  /** Lists again if a node has gone meanwhile: just leaving it out would give a queue that never was. */
  async #read(
    connection: Connection,
    key: string,
    known: readonly Node[] = [],
    listed?: string[],
  ): Promise<Node[]> {
    const ids = listed ?? (await connection.children(`${this.#queues}/${key}`));
    const byId = new Map(known.map((node) => [node.id, node]));
    const fetched = await Promise.all(ids.map((id) => byId.get(id) ?? this.#node(connection, key, id)));
    const nodes = fetched.filter((node) => node !== undefined);
    return nodes.length === ids.length ? nodes : this.#read(connection, key, nodes);
  }

  async #node(connection: Connection, key: string, id: string): Promise<Node | undefined> {
    const path = `${this.#queues}/${key}/${id}`;
    const data = await connection.data(path);
    return data && { id, path, revision: toBigInt(data.stat.czxid), body: data.text };
  }

  /** The last to leave takes the parent along. */
  async #remove(connection: Connection, key: string, id: string): Promise<boolean> {
    const parent = `${this.#queues}/${key}`;
    const [wasThere] = await Promise.all([
      connection.remove(`${parent}/${id}`),
      connection.remove(parent).catch(ignore),
    ]);
    return wasThere;
  }
}

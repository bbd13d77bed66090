// A server with sessions, ordered entries and watches, as etcd and ZooKeeper are.
import type { Context, Engine } from '../../../../src/core/contracts.ts';
import { QueueEngine } from '../../../../src/engines/queue/index.ts';
import type { Node, Session } from '../../../../src/engines/queue/server.ts';
import { ignore } from '../../../../src/util/errors.ts';
import type { Client, Network } from '../network.ts';
import { Records } from './records.ts';
import type { Server, Surroundings } from './server.ts';

export interface ServerSession {
  readonly id: string;
  readonly client: Client;
  readonly lengthMs: number;
  /** The key of each of its entries, by id. */
  readonly entries: Map<string, string>;
  /** Ids that must not be added any more. */
  readonly barred: Set<string>;
  /** The revision at its last request. Its reads are no older. */
  seen: number;
  cancelExpiry(): void;
  onEnd(reason: string): void;
}

/** One key's entries, and what they were before the last change. */
interface Queue {
  readonly nodes: Node[];
  readonly before: Node[];
  readonly changedAt: number;
}

const NO_QUEUE: Queue = { nodes: [], before: [], changedAt: 0 };

export class QueueServer implements Server {
  readonly leaseMs: number;
  readonly canExtend = true;
  readonly #surroundings: Surroundings;
  readonly #network: Network;
  readonly #records: Records;
  /** Whether a client hears unasked that its session has ended, as on ZooKeeper. */
  readonly #announcesEnds: boolean;
  readonly #slackMs: number;
  readonly #sessions = new Map<string, ServerSession>();
  readonly #queues = new Map<string, Queue>();
  /** By the id of the entry that they watch. */
  readonly #watches = new Map<string, (() => void)[]>();
  #revision = 0;

  readonly faults = {
    'session revoked': (client: Client) => {
      const session = [...this.#sessions.values()].findLast((session) => session.client === client);
      if (!session) return;
      const from = this.#network.scheduler.now;
      const fault = { kind: 'session revoked', worker: client.name, from, to: from + this.leaseMs };
      this.#surroundings.record({ type: 'fault', ...fault, endsHolds: true });
      this.#expire(session);
    },
  };

  constructor(surroundings: Surroundings) {
    const { network } = surroundings;
    this.leaseMs = network.leaseMs;
    this.#surroundings = surroundings;
    this.#network = network;
    this.#records = new Records(network);
    this.#announcesEnds = network.random.chance(0.5);
    this.#slackMs = network.random.pick([0, 0, network.leaseMs / 5]);
  }

  open(context: Context, client: Client): Engine {
    const store = this.#records.storeFor(client);
    return new QueueEngine(context, {
      store,
      ready: store.ready,
      close: store.close,
      openSession: (lengthMs, onEnd) =>
        this.#call(client, () => this.#clientOf(this.#start(client, lengthMs, onEnd))),
      keepAlive: (id) => this.#call(client, () => this.keepAlive(id)),
      read: (key) => this.#call(client, () => this.#queueOf(key).nodes),
    });
  }

  leftovers(): string[] {
    return [...this.#queues].filter(([, { nodes }]) => nodes.length > 0).map(([key]) => key);
  }

  keepAlive(id: string): boolean {
    const session = this.#sessions.get(id);
    if (!session) return false;
    session.seen = this.#revision;
    session.cancelExpiry();
    session.cancelExpiry = this.#network.scheduler.after(session.lengthMs - this.#slackMs, () =>
      this.#expire(session),
    );
    return true;
  }

  /** Returns the key's entries. */
  add(session: ServerSession, key: string, id: string, body: string): Node[] {
    if (!this.#sessions.has(session.id)) this.#announceEnd(session);
    else if (!session.entries.has(id) && !session.barred.has(id)) {
      session.entries.set(id, key);
      this.#change(key, [...this.#queueOf(key).nodes, { id, path: id, body, revision: this.nextRevision() }]);
    }
    session.seen = this.#revision;
    return this.#queueOf(key).nodes;
  }

  remove(session: ServerSession, id: string, inDoubt: boolean): boolean {
    const key = session.entries.get(id);
    if (inDoubt) session.barred.add(id);
    if (session.entries.delete(id)) {
      this.#change(
        key,
        this.#queueOf(key).nodes.filter((node) => node.id !== id),
      );
      for (const fire of this.#watches.get(id) ?? []) fire();
      this.#watches.delete(id);
    }
    session.seen = this.#revision;
    return key !== undefined;
  }

  nextRevision(): bigint {
    return BigInt(this.#revision + 1);
  }

  #clientOf(session: ServerSession): Session {
    const { id, client, lengthMs } = session;
    const add = (key, id, body) => this.#call(client, () => this.add(session, key, id, body));
    return {
      id,
      lengthMs,
      slackMs: this.#slackMs,
      isBorrowed: false,
      keepAlive: () => this.#call(client, () => this.keepAlive(id)),
      add,
      addAndRead: add,
      read: (key) => this.#call(client, () => this.#read(session, key)),
      remove: (_key, id, inDoubt) => this.#call(client, () => this.remove(session, id, inDoubt)),
      watch: (key, id, report) => this.#watch(client, key, id, report),
      end: () => this.#call(client, () => this.#revoke(session)),
    };
  }

  /** These servers' drivers send a request once. */
  #call<T>(client: Client, serve: () => T): Promise<T> {
    return this.#network.call(client, serve, false);
  }

  #start(client: Client, lengthMs: number, onEnd: (reason: string) => void): ServerSession {
    const id = `${++this.#revision}`;
    const session = {
      id,
      client,
      lengthMs,
      onEnd,
      entries: new Map(),
      barred: new Set<string>(),
      seen: 0,
      cancelExpiry: ignore,
    };
    this.#sessions.set(id, session);
    this.keepAlive(id);
    return session;
  }

  /** It may come from a replica that is one change behind. */
  #read(session: ServerSession, key: string): Node[] {
    const { nodes, before, changedAt } = this.#queueOf(key);
    if (changedAt > session.seen && this.#network.hasFault()) {
      session.seen = changedAt - 1;
      return before;
    }
    session.seen = this.#revision;
    return nodes;
  }

  #watch(client: Client, key: string, id: string, report: (gone: boolean) => void): () => void {
    const network = this.#network;
    let isActive = true;
    const tell = (gone: boolean) => {
      if (!isActive) return;
      network.stream(client, 'client', () => {
        if (isActive) report(gone);
        isActive = false;
      });
    };
    network.stream(client, 'server', () => {
      if (network.hasFault(0.5)) tell(false);
      else if (!this.#queueOf(key).nodes.some((node) => node.id === id)) tell(true);
      else this.#watches.set(id, [...(this.#watches.get(id) ?? []), () => tell(true)]);
    });
    return () => {
      isActive = false;
    };
  }

  #revoke(session: ServerSession): void {
    if (this.#surroundings.isCalm && session.entries.size > 0) {
      const message = `a session of ${session.client.name} was ended while it had entries`;
      this.#surroundings.record({
        type: 'problem',
        rule: 'left behind',
        message,
        at: this.#network.scheduler.now,
      });
    }
    this.#end(session);
  }

  #expire(session: ServerSession): void {
    this.#end(session);
    if (this.#announcesEnds) this.#announceEnd(session);
  }

  #end(session: ServerSession): void {
    session.cancelExpiry();
    this.#sessions.delete(session.id);
    for (const id of session.entries.keys()) this.remove(session, id, false);
  }

  #announceEnd({ client, onEnd }: ServerSession): void {
    this.#network.stream(client, 'client', () => onEnd('its session expired'));
  }

  #queueOf(key: string): Queue {
    return this.#queues.get(key) ?? NO_QUEUE;
  }

  #change(key: string, nodes: Node[]): void {
    this.#queues.set(key, { nodes, before: this.#queueOf(key).nodes, changedAt: ++this.#revision });
  }
}

import { isTransient, permanentError } from '../../core/errors.ts';
import { DEFAULT_LEASE_MS } from '../../core/liveness.ts';
import type { Layout } from '../../kit/tree.ts';
import type { Address } from '../../kit/url.ts';
import type { Clock } from '../../util/clock.ts';
import type { Acl } from './acl.ts';
import { Connection, type Rejection } from './connection.ts';
import { type Client, load, PERSISTENT } from './driver.ts';
import { OwnClient } from './private.ts';

const LONGEST_TIMEOUT_MS = 2 ** 31 - 1;

export interface Settings {
  readonly source: { readonly address: Address } | { readonly client: Client };
  readonly layout: Layout;
  readonly acl: Acl;
}

/** The connections to one ensemble, and our place in its tree. With the user's client there is only one. */
export class Ensemble {
  readonly layout: Layout;
  readonly isBorrowed: boolean;
  readonly #clock: Clock;
  readonly #settings: Settings;
  #acl: unknown[] | undefined;
  #common: Connection | undefined;
  #replacing: Promise<Connection> | undefined;
  #ensuringPaths: Promise<string[]> | undefined;
  readonly #all = new Set<Connection>();
  #closed = false;

  constructor(clock: Clock, settings: Settings) {
    this.layout = settings.layout;
    this.isBorrowed = 'client' in settings.source;
    this.#clock = clock;
    this.#settings = settings;
  }

  /** For the driver. It is known once there is a connection. */
  get acl(): unknown[] | undefined {
    return this.#acl;
  }

  /** The connection for all but entries. Nothing rests on its session, so one that breaks is replaced. */
  async common(): Promise<Connection> {
    const common = this.#common;
    if (common && (this.isBorrowed || common.isConnected)) return common;
    this.#replacing ??= this.#replaceCommon().finally(() => {
      this.#replacing = undefined;
    });
    return this.#replacing;
  }

  /** A session for entries, to be given back to `end`. */
  async begin(timeoutMs: number): Promise<Connection> {
    const connection = await (this.isBorrowed ? this.common() : this.#open(timeoutMs));
    await connection.connected();
    return connection;
  }

  async end(connection: Connection): Promise<void> {
    if (!this.isBorrowed) await this.#discard(connection);
  }

  async create(
    connection: Connection,
    path: string,
    text: string,
    mode: number,
  ): Promise<Rejection | 'CREATED'> {
    const outcome = await connection.commit(path, (empty) =>
      empty.create(path, Buffer.from(text), this.acl, mode),
    );
    return typeof outcome === 'string' ? outcome : 'CREATED';
  }

  /** Makes the persistent nodes, and returns the paths of those that were missing. */
  ensurePaths(connection: Connection): Promise<string[]> {
    this.#ensuringPaths ??= this.#ensurePaths(connection).finally(() => {
      this.#ensuringPaths = undefined;
    });
    return this.#ensuringPaths;
  }

  async close(): Promise<void> {
    this.#closed = true;
    await Promise.all([...this.#all].map((connection) => this.#discard(connection)));
  }

  async #ensurePaths(connection: Connection): Promise<string[]> {
    const made: string[] = [];
    for (const path of persistentNodes(this.layout)) {
      // Creating needs a right on the parent, even where the node exists.
      if (await exists(connection, path)) continue;
      const outcome = await this.create(connection, path, '', PERSISTENT);
      if (outcome === 'NO_NODE')
        throw permanentError(`the client's chroot does not exist; create it, to make ${path}`);
      if (outcome === 'CREATED') made.push(path);
    }
    return made;
  }

  async #replaceCommon(): Promise<Connection> {
    if (this.#common) await this.#discard(this.#common);
    this.#common = await this.#open(DEFAULT_LEASE_MS);
    return this.#common;
  }

  async #open(timeoutMs: number): Promise<Connection> {
    const { source, acl } = this.#settings;
    this.#acl ??= await acl.forDriver();
    if ('client' in source) return this.#adopt(source.client);
    const timeout = Math.min(Math.ceil(timeoutMs), LONGEST_TIMEOUT_MS);
    const own = new OwnClient(this.#clock, await load(), source.address, timeout);
    const connection = this.#adopt(own.client, own);
    try {
      await connection.connected();
      return connection;
    } catch (error) {
      await this.#discard(connection);
      throw error;
    }
  }

  #adopt(client: Client, own?: OwnClient): Connection {
    if (this.#closed) throw permanentError('the connection to ZooKeeper has been closed');
    const connection = new Connection(this.#clock, client, own);
    this.#all.add(connection);
    return connection;
  }

  async #discard(connection: Connection): Promise<void> {
    if (this.#all.delete(connection)) await connection.close();
  }
}

/** From the top of the tree down. */
export function persistentNodes({ root, queues, records }: Layout): string[] {
  const parts = root.split('/');
  return [...parts.slice(1).map((_, depth) => parts.slice(0, depth + 2).join('/')), queues, records];
}

/** A node that we may not read exists too. */
function exists(connection: Connection, path: string): Promise<boolean> {
  return connection
    .data(path)
    .then(Boolean, (error: unknown) => !isTransient(error) || Promise.reject(error));
}

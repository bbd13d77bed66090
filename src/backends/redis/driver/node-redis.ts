import { ignore } from '../../../util/errors.ts';
import type { Client, Command, Emitter, OwnClient, Send, Target } from './client.ts';
import { resendGuard } from './resends.ts';

/** What we use of the `redis` package's client, Cluster and Sentinel. */
export interface NodeRedis extends Emitter {
  readonly isOpen: boolean;
  readonly options?: { readonly socket?: object };
  readonly _keyPrefix?: unknown;
  readonly masters?: readonly { readonly client?: NodeRedis }[];
  readonly getMasterNode?: unknown;
  sendCommand(...routeAndCommand: unknown[]): Promise<unknown>;
  multi(): { addCommand(...routeAndCommand: unknown[]): unknown; execAsPipeline(): Promise<unknown[]> };
  _execute(isReadonly: false, work: (node: NodeRedis) => Promise<NodeRedis>): Promise<NodeRedis>;
  nodeClient(node: object): Promise<NodeRedis>;
  subscribe(channel: string, hear: (message: string) => void): Promise<unknown>;
  duplicate(overrides: object): NodeRedis;
  connect(): Promise<unknown>;
  destroy(): unknown;
  unref?(): void;
}

export type NodeRedisModule = Record<
  'createClient' | 'createCluster' | 'createSentinel',
  (options: object) => NodeRedis
>;

/** Whatever mapping the user chose, replies come as strings, numbers and arrays. */
const PLAIN_REPLIES = { typeMapping: {} };

export function createNodeRedis(driver: NodeRedisModule, target: Target): OwnClient {
  const { kind, hosts, login, database, tls, keyPrefix, service, sentinelLogin, extras } = target;
  const socket = { reconnectStrategy: false, family: extras.family, ...(tls && { ...tls, tls: true }) };
  const options = { RESP: 2, ...extras, ...login, socket };
  const create = {
    single: () => driver.createClient({ ...options, database, socket: { ...socket, ...hosts[0] } }),
    cluster: () =>
      driver.createCluster({
        RESP: 2,
        rootNodes: hosts.map((host) => ({ socket: host })),
        defaults: options,
      }),
    sentinel: () =>
      driver.createSentinel({
        RESP: 2,
        name: service,
        sentinelRootNodes: hosts,
        maxCommandRediscovers: 0,
        nodeClientOptions: { ...options, database },
        sentinelClientOptions: { ...sentinelLogin, socket },
      }),
  };
  return new NodeRedisClient(create[kind](), keyPrefix);
}

export function wrapNodeRedis(client: NodeRedis): Client {
  return new NodeRedisClient(client, String(client._keyPrefix ?? ''));
}

class NodeRedisClient implements OwnClient {
  readonly prefix: string;
  readonly isCluster: boolean;
  readonly #client: NodeRedis;
  readonly #isSentinel: boolean;
  readonly #guard: ReturnType<typeof resendGuard>;
  #connecting: Promise<unknown> | undefined;

  constructor(client: NodeRedis, prefix: string) {
    this.prefix = prefix;
    this.isCluster = 'nodeClient' in client;
    this.#client = client;
    this.#isSentinel = client.getMasterNode !== undefined;
    // Only the Sentinel client resends.
    this.#guard = resendGuard(client, this.#isSentinel ? ['client-error', 'topology-change'] : []);
  }

  isClosed(): boolean {
    return !this.#client.isOpen;
  }

  spell(key: string): string {
    return this.prefix + key;
  }

  send(command: Command, key?: string): Promise<unknown> {
    return this.#guard(() => this.#client.sendCommand(...this.#route(key), command, PLAIN_REPLIES));
  }

  pipeline(commands: readonly Command[], key?: string): Promise<unknown[]> {
    const pipeline = this.#client.multi();
    for (const command of commands) pipeline.addCommand(...this.#route(key), command);
    return this.#guard(() => pipeline.execAsPipeline());
  }

  async primaries(): Promise<Send[]> {
    return (await this.#nodes()).map((node) => (command) => node.send(command));
  }

  async duplicate(oneNode = false): Promise<OwnClient> {
    // A Sentinel client is slow to make and cannot be unreferenced, so its present primary's is duplicated.
    const nodes = oneNode || this.#isSentinel ? await this.#nodes() : [this];
    const client = (nodes[Math.floor(Math.random() * nodes.length)] ?? this).#client;
    const socket = { ...client.options?.socket, reconnectStrategy: false };
    return new NodeRedisClient(client.duplicate(client.options ? { socket } : {}), this.prefix);
  }

  async connect(onEnd: () => void): Promise<void> {
    const client = this.#client;
    let isConnected = false;
    // A failure to connect is for `connect()` to report. After that, start afresh whichever node has failed.
    for (const event of ['error', 'node-error', 'client-error'])
      client.on(event, () => isConnected && onEnd());
    this.#connecting = client.connect();
    await this.#connecting;
    isConnected = true;
    for (const node of client.masters ?? [{ client }]) node.client?.unref?.();
  }

  subscribe(channel: string, hear: (message: string) => void): Promise<unknown> {
    return this.#client.subscribe(channel, hear);
  }

  close(): void {
    // Depending on the client and its state, `destroy` throws or rejects.
    const destroy = (): unknown => new Promise((resolve) => resolve(this.#client.destroy())).catch(ignore);
    destroy();
    // A socket that was still connecting outlives that.
    this.#connecting?.then(destroy, ignore);
  }

  /** The arguments that come before a command: its key, and that it is not for a replica. */
  #route(key: string | undefined): unknown[] {
    if (this.isCluster) return [key, false];
    return this.#isSentinel ? [false] : [];
  }

  async #nodes(): Promise<NodeRedisClient[]> {
    const client = this.#client;
    const nodes = this.#isSentinel
      ? [client._execute(false, async (node) => node)]
      : (client.masters?.map((node) => client.nodeClient(node)) ?? [client]);
    return (await Promise.all(nodes)).map((node) => new NodeRedisClient(node, this.prefix));
  }
}

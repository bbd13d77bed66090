import { ignore } from '../../../util/errors.ts';
import { PROBE_KEY } from '../keys.ts';
import { breaksOf, type OnBreak, unlessResent } from './breaks.ts';
import type { ClientSettings, Command, Emitter, OwnClient, Send, UserClient } from './client.ts';
import { checkNodeRedisSentinel, nodeRedisPrefix, primaryOfSentinel, tooOld } from './private.ts';

/** What holdfast uses of the client, Cluster and Sentinel of node-redis, the `redis` package. */
export interface NodeRedis extends Emitter {
  readonly isOpen: boolean;
  readonly options?: { readonly socket?: object };
  readonly masters?: readonly { readonly client?: NodeRedis }[];
  readonly replicas?: readonly object[];
  sendCommand(...routeAndCommand: unknown[]): Promise<unknown>;
  eval(script: string, options: { keys: string[] }): Promise<unknown>;
  multi(): { addCommand(...routeAndCommand: unknown[]): unknown; execAsPipeline(): Promise<unknown[]> };
  nodeClient(node: object): Promise<NodeRedis>;
  subscribe(channel: string, onMessage: (message: string) => void): Promise<unknown>;
  duplicate(overrides: object): NodeRedis;
  connect(): Promise<unknown>;
  destroy(): unknown;
  unref?(): void;
}

export type NodeRedisModule = Record<'createClient' | 'createCluster', (options: object) => NodeRedis>;

/** Whatever type mapping the user chose, replies come as strings, numbers and arrays. */
const PLAIN_REPLIES = { typeMapping: {} };
/** The driver's default sets a timer for every command. holdfast has one for the whole connection. */
const NO_TIMEOUT = { commandOptions: { timeout: undefined } };
const SENTINEL_BREAKS = ['client-error', 'topology-change'];

export function createNodeRedis(driver: NodeRedisModule, settings: ClientSettings): OwnClient {
  if (!('createSentinel' in driver)) throw tooOld('redis');
  const { address, isCluster, login, database, tls, keyPrefix, extras } = settings;
  const socket = { reconnectStrategy: false, family: extras.family, ...(tls && { ...tls, tls: true }) };
  const options = { RESP: 2, ...NO_TIMEOUT, ...extras, ...login, socket };
  const client = isCluster
    ? driver.createCluster({ RESP: 2, ...NO_TIMEOUT, rootNodes: [{ socket: address }], defaults: options })
    : driver.createClient({ ...options, database, socket: { ...socket, ...address } });
  return new NodeRedisClient(client, keyPrefix);
}

export function adoptNodeRedis(client: NodeRedis): UserClient {
  if (typeof client.destroy !== 'function') throw tooOld('redis');
  if (isSentinel(client)) checkNodeRedisSentinel(client);
  const open = async (): Promise<NodeRedisClient> =>
    new NodeRedisClient(client, await nodeRedisPrefix(client));
  return {
    isCluster: isCluster(client),
    open,
    duplicate: async () => (await open()).duplicate(),
    ...(isCluster(client) && { refreshSlots: () => void refreshSlots(client).catch(ignore) }),
    ...(isSentinel(client) && { onFailover: breaksOf(client, SENTINEL_BREAKS) }),
  };
}

function isCluster(client: NodeRedis): boolean {
  return 'nodeClient' in client;
}

function isSentinel(client: NodeRedis): boolean {
  return 'getMasterNode' in client;
}

/**
 * The driver reads the map of slots again only when a node redirects it. Commands without a route go to each node
 * in turn, and every node that lacks the key redirects.
 */
async function refreshSlots(cluster: NodeRedis): Promise<void> {
  const probe = ['type', (await nodeRedisPrefix(cluster)) + PROBE_KEY];
  const { masters = [], replicas = [] } = cluster;
  for (const _ of [...masters, ...replicas]) cluster.sendCommand(undefined, false, probe).catch(ignore);
}

/** The driver would wait for ever on a node that has stopped answering. */
function answeringNode(cluster: NodeRedis): Promise<NodeRedis> {
  const ping = async (master: object): Promise<NodeRedis> => {
    const node = await cluster.nodeClient(master);
    await node.sendCommand(['ping']);
    return node;
  };
  return Promise.any((cluster.masters ?? []).map(ping));
}

class NodeRedisClient implements OwnClient {
  readonly prefix: string;
  readonly #client: NodeRedis;
  readonly #isCluster: boolean;
  readonly #isSentinel: boolean;
  /** Only a Sentinel client resends. */
  readonly #onBreak: OnBreak | undefined;
  #connecting: Promise<unknown> | undefined;

  constructor(client: NodeRedis, prefix: string) {
    this.prefix = prefix;
    this.#client = client;
    this.#isCluster = isCluster(client);
    this.#isSentinel = isSentinel(client);
    if (this.#isSentinel) this.#onBreak = breaksOf(client, SENTINEL_BREAKS);
  }

  isClosed(): boolean {
    return !this.#client.isOpen;
  }

  keyArgument(key: string): string {
    return this.prefix + key;
  }

  send(command: Command, key?: string): Promise<unknown> {
    return unlessResent(this.#client.sendCommand(...this.#route(key), command, PLAIN_REPLIES), this.#onBreak);
  }

  pipeline(commands: readonly Command[], key?: string): Promise<unknown[]> {
    const pipeline = this.#client.multi();
    for (const command of commands) pipeline.addCommand(...this.#route(key), command);
    return unlessResent(pipeline.execAsPipeline(), this.#onBreak);
  }

  async primaries(): Promise<Send[]> {
    return (await this.#nodes()).map((node) => (command) => node.sendCommand(command, PLAIN_REPLIES));
  }

  /** A Sentinel client is slow to make and keeps the process alive, so only its present primary's is duplicated. */
  async duplicate(): Promise<OwnClient> {
    if (!this.#isCluster) return this.duplicateNode();
    const { options } = await answeringNode(this.#client);
    return new NodeRedisClient(this.#client.duplicate({ rootNodes: [options] }), this.prefix);
  }

  async duplicateNode(): Promise<OwnClient> {
    const nodes = await this.#nodes();
    const node = nodes[Math.floor(Math.random() * nodes.length)];
    if (!node) throw new Error('the Cluster has no primary');
    const socket = { ...node.options?.socket, reconnectStrategy: false };
    return new NodeRedisClient(node.duplicate({ socket }), this.prefix);
  }

  async connect(onEnd: () => void): Promise<void> {
    const client = this.#client;
    let isConnected = false;
    // `connect()` reports a failure to connect. After that, the failure of any node ends the whole client.
    for (const event of ['error', 'node-error']) client.on(event, () => isConnected && onEnd());
    const unref = (): void => {
      for (const node of client.masters ?? [{ client }]) node.client?.unref?.();
    };
    client.on('node-ready', unref);
    this.#connecting = client.connect();
    await this.#connecting;
    isConnected = true;
    unref();
  }

  subscribe(channel: string, onMessage: (message: string) => void): Promise<unknown> {
    return this.#client.subscribe(channel, onMessage);
  }

  close(): void {
    // Depending on the client and its state, `destroy` throws or rejects.
    const destroy = (): unknown => new Promise((resolve) => resolve(this.#client.destroy())).catch(ignore);
    destroy();
    // A socket that was still connecting outlives the first call.
    this.#connecting?.then(destroy, ignore);
  }

  /** The arguments that come before a command: its key, and that it is not for a replica. */
  #route(key: string | undefined): unknown[] {
    if (this.#isCluster) return [key, false];
    return this.#isSentinel ? [false] : [];
  }

  async #nodes(): Promise<NodeRedis[]> {
    const client = this.#client;
    if (this.#isSentinel) return [await primaryOfSentinel(client)];
    return Promise.all(client.masters?.map((node) => client.nodeClient(node)) ?? [client]);
  }
}

import { ignore } from '../../../util/errors.ts';
import { breaksOf, type OnBreak, unlessResent } from './breaks.ts';
import type {
  ClientSettings,
  Command,
  Emitter,
  OwnClient,
  Send,
  Sentinels,
  TcpAddress,
  UserClient,
} from './client.ts';
import { checkIoredisVersion, selectedDatabase, unrefIoredis } from './private.ts';

/** What holdfast uses of ioredis's `Redis` and `Cluster`. */
export interface Ioredis extends Emitter {
  readonly status: string;
  readonly isCluster: boolean;
  readonly options: IoredisOptions;
  call(name: string, args: string[]): Promise<unknown>;
  pipeline(commands: readonly Command[]): { exec(): Promise<[Error | null, unknown][]> };
  nodes(role: 'master'): Ioredis[];
  refreshSlotsCache(): void;
  duplicate(...overrides: object[]): Ioredis;
  connect(): Promise<void>;
  disconnect(): void;
}

interface IoredisOptions {
  readonly db?: number;
  readonly keyPrefix?: string;
  readonly retryStrategy?: unknown;
  readonly tls?: object;
  readonly name?: string;
  readonly sentinels?: readonly Partial<TcpAddress>[] | null;
  readonly sentinelUsername?: string;
  readonly sentinelPassword?: string;
  readonly sentinelTLS?: object;
  readonly enableTLSForSentinelMode?: boolean;
  readonly natMap?: Readonly<Record<string, TcpAddress>> | ((address: string) => TcpAddress | null) | null;
  readonly Connector?: unknown;
}

export interface IoredisModule {
  readonly default: new (options: object) => Ioredis;
  readonly Cluster: new (nodes: readonly object[], options: object) => Ioredis;
}

/** holdfast reconnects when it has something to send. The driver's own timers would keep the process alive. */
const CONNECT_ONCE = {
  lazyConnect: true,
  retryStrategy: null,
  enableReadyCheck: false,
  keepAlive: 10_000,
  disconnectTimeout: 0,
};
/** The ready check asks a random node, which may be the one that has stopped answering. */
const CLUSTER_ONCE = { lazyConnect: true, clusterRetryStrategy: null, enableReadyCheck: false };

export function createIoredis(driver: IoredisModule, settings: ClientSettings): OwnClient {
  const { address, isCluster, login, database, tls, keyPrefix, extras } = settings;
  const options = { protocol: 2, ...extras, ...login, tls, disconnectTimeout: 0 };
  // Keeps host names as they are: an IP address would fail the check of the certificate.
  const dnsLookup = (host: string, found: (error: null, host: string) => void): void => found(null, host);
  const client = isCluster
    ? new driver.Cluster([address], { ...CLUSTER_ONCE, keyPrefix, dnsLookup, redisOptions: options })
    : new driver.default({ ...address, ...options, ...CONNECT_ONCE, db: database, keyPrefix });
  checkIoredisVersion(client);
  return new IoredisClient(client);
}

/** With `isDuplicated`, locks are in the database that the client was made with, as on any duplicate. */
export function adoptIoredis(client: Ioredis, isDuplicated: boolean): UserClient {
  checkIoredisVersion(client);
  const { isCluster, options } = client;
  const wrapped = new IoredisClient(client);
  return {
    isCluster,
    sentinels: options.sentinels && !options.Connector ? sentinelsOf(client, isDuplicated) : undefined,
    open: () => wrapped,
    duplicate: async () =>
      new IoredisClient(isCluster ? client.duplicate([], CLUSTER_ONCE) : client.duplicate(CONNECT_ONCE)),
    ...(isCluster && { refreshSlots: () => client.refreshSlotsCache() }),
  };
}

/**
 * By default, ioredis stays with the old primary until Sentinel disconnects it, ten seconds after a failover.
 * @see https://redis.github.io/ioredis/interfaces/SentinelConnectionOptions.html#failoverDetector
 */
function sentinelsOf(client: Ioredis, isDuplicated: boolean): Sentinels {
  const { name = '', sentinels, natMap, tls, enableTLSForSentinelMode, db } = client.options;
  const { sentinelUsername: username, sentinelPassword: password, sentinelTLS } = client.options;
  const create = (address: TcpAddress, overrides: object): OwnClient => {
    const text = `${address.host}:${address.port}`;
    const { host, port } = (typeof natMap === 'function' ? natMap(text) : natMap?.[text]) ?? address;
    return new IoredisClient(
      client.duplicate({ ...CONNECT_ONCE, sentinels: null, host, port, ...overrides }),
    );
  };
  return {
    service: name,
    addresses: (sentinels ?? []).map(({ host = 'localhost', port = 26379 }) => ({ host, port })),
    createSentinel: (address) => create(address, { username, password, tls: sentinelTLS, db: 0 }),
    createPrimary: (address) =>
      create(address, {
        tls: enableTLSForSentinelMode ? tls : undefined,
        db: isDuplicated ? db : selectedDatabase(client),
      }),
  };
}

class IoredisClient implements OwnClient {
  readonly prefix: string;
  readonly #client: Ioredis;
  /** Absent for a client that never reconnects, and so never resends. */
  readonly #onBreak: OnBreak | undefined;

  constructor(client: Ioredis) {
    this.prefix = client.options.keyPrefix ?? '';
    this.#client = client;
    if (client.isCluster) this.#onBreak = breaksOf(client, ['close', '-node']);
    else if (client.options.retryStrategy !== null) this.#onBreak = breaksOf(client, ['close']);
  }

  isClosed(): boolean {
    return this.#client.status === 'end';
  }

  keyArgument(key: string): string {
    return key;
  }

  send(command: Command): Promise<unknown> {
    return unlessResent(this.#client.call(command[0], command.slice(1)), this.#onBreak);
  }

  async pipeline(commands: readonly Command[]): Promise<unknown[]> {
    const results = await unlessResent(this.#client.pipeline(commands).exec(), this.#onBreak);
    return results.map(([error, reply]) => {
      if (error) throw error;
      return reply;
    });
  }

  async primaries(): Promise<Send[]> {
    return (await this.#nodes()).map((node) => (command) => node.call(command[0], command.slice(1)));
  }

  async duplicateNode(): Promise<OwnClient> {
    const nodes = await this.#nodes();
    const node = nodes[Math.floor(Math.random() * nodes.length)];
    if (!node) throw new Error('the Cluster has no primary');
    return new IoredisClient(node.duplicate(CONNECT_ONCE));
  }

  async connect(onEnd: () => void): Promise<void> {
    const client = this.#client;
    // `connect()` says only that the connection closed, and a failed SELECT does not even close it.
    let failure: Error | undefined;
    client.on('error', (error: Error & { lastNodeError?: Error }) => {
      failure ??= error.lastNodeError ?? error;
    });
    client.on('end', onEnd);
    client.on('+node', (node: Ioredis) => node.on('connect', () => unrefNode(node)));
    await client.connect().catch((error: Error) => Promise.reject(failure ?? error));
    if (client.isCluster) return;
    unrefIoredis(client);
    await client.call('ping', []).catch(ignore);
    if (failure) throw failure;
  }

  subscribe(channel: string, onMessage: (message: string) => void): Promise<unknown> {
    this.#client.on('message', (from: string, message: string) => from === channel && onMessage(message));
    return this.#client.call('subscribe', [channel]);
  }

  close(): void {
    if (!this.isClosed()) this.#client.disconnect();
  }

  async #nodes(): Promise<Ioredis[]> {
    if (!this.#client.isCluster) return [this.#client];
    // Until it has connected, a Cluster knows only the nodes that it was given.
    if (this.#client.status !== 'ready') await this.send(['ping']);
    return this.#client.nodes('master');
  }
}

/** This runs in the driver's event, where throwing would end the process. */
function unrefNode(node: Ioredis): void {
  try {
    unrefIoredis(node);
  } catch (error) {
    process.emitWarning(error as Error);
  }
}

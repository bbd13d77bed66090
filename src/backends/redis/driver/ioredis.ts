import { ignore } from '../../../util/errors.ts';
import type { Client, Command, Emitter, OwnClient, Send, Target } from './client.ts';
import { resendGuard } from './resends.ts';

/** What we use of ioredis's `Redis` and `Cluster`. */
export interface Ioredis extends Emitter {
  readonly status: string;
  readonly isCluster: boolean;
  readonly options: { readonly keyPrefix?: string; readonly retryStrategy?: unknown };
  readonly stream?: { unref(): void };
  call(name: string, args: string[]): Promise<unknown>;
  pipeline(commands: readonly Command[]): { exec(): Promise<[Error | null, unknown][]> };
  nodes(role: 'master'): Ioredis[];
  duplicate(...overrides: object[]): Ioredis;
  connect(): Promise<void>;
  disconnect(): void;
}

export interface IoredisModule {
  readonly default: new (options: object) => Ioredis;
  readonly Cluster: new (nodes: readonly object[], options: object) => Ioredis;
}

/** `Connection` reconnects when there is something to send. The driver's timers would keep the process alive. */
const CONNECT_ONCE = {
  lazyConnect: true,
  retryStrategy: null,
  sentinelRetryStrategy: null,
  failoverDetector: false,
  enableReadyCheck: false,
  keepAlive: 10_000,
  disconnectTimeout: 0,
};
const CLUSTER_ONCE = { lazyConnect: true, clusterRetryStrategy: null };

export function createIoredis(driver: IoredisModule, target: Target): OwnClient {
  const { kind, hosts, login, database, tls, keyPrefix, service, sentinelLogin, extras } = target;
  const options = { protocol: 2, ...extras, ...login, tls, disconnectTimeout: 0 };
  if (kind === 'cluster') {
    // Addresses in place of names would fail the check of a certificate.
    const dnsLookup = (host: string, found: (error: null, host: string) => void): void => found(null, host);
    const cluster = { ...CLUSTER_ONCE, keyPrefix, dnsLookup, redisOptions: options };
    return new IoredisClient(new driver.Cluster(hosts, cluster));
  }
  const sentinels = {
    sentinels: hosts,
    name: service,
    sentinelUsername: sentinelLogin.username,
    sentinelPassword: sentinelLogin.password,
    sentinelTLS: tls,
    enableTLSForSentinelMode: tls !== undefined,
    sentinelCommandTimeout: 2000,
  };
  const place = kind === 'sentinel' ? sentinels : hosts[0];
  return new IoredisClient(
    new driver.default({ ...place, ...options, ...CONNECT_ONCE, db: database, keyPrefix }),
  );
}

export function wrapIoredis(client: Ioredis): Client {
  return new IoredisClient(client);
}

/** The events after which a client may resend. One that never reconnects has none. */
function breaksOf({ isCluster, options }: Ioredis): string[] {
  if (isCluster) return ['close', '-node'];
  return options.retryStrategy === null ? [] : ['close'];
}

class IoredisClient implements OwnClient {
  readonly prefix: string;
  readonly isCluster: boolean;
  readonly #client: Ioredis;
  readonly #guard: ReturnType<typeof resendGuard>;

  constructor(client: Ioredis) {
    this.prefix = client.options.keyPrefix ?? '';
    this.isCluster = client.isCluster;
    this.#client = client;
    this.#guard = resendGuard(client, breaksOf(client));
  }

  isClosed(): boolean {
    return this.#client.status === 'end';
  }

  spell(key: string): string {
    return key;
  }

  send(command: Command): Promise<unknown> {
    return this.#guard(() => this.#client.call(command[0], command.slice(1)));
  }

  async pipeline(commands: readonly Command[]): Promise<unknown[]> {
    const results = await this.#guard(() => this.#client.pipeline(commands).exec());
    return results.map(([error, reply]) => {
      if (error) throw error;
      return reply;
    });
  }

  async primaries(): Promise<Send[]> {
    return (await this.#nodes()).map((node) => (command) => node.call(command[0], command.slice(1)));
  }

  async duplicate(oneNode = false): Promise<OwnClient> {
    if (this.isCluster && !oneNode) return new IoredisClient(this.#client.duplicate([], CLUSTER_ONCE));
    const nodes = await this.#nodes();
    const node = nodes[Math.floor(Math.random() * nodes.length)] as Ioredis;
    return new IoredisClient(node.duplicate(CONNECT_ONCE));
  }

  async connect(onEnd: () => void): Promise<void> {
    const client = this.#client;
    const detach = (node: Ioredis): unknown => node.on('connect', () => node.stream?.unref());
    // `connect()` says only that the connection closed, and a failed SELECT does not even close it.
    let failure: Error | undefined;
    client.on('error', (error: Error & { lastNodeError?: Error }) => {
      failure ??= error.lastNodeError ?? error;
    });
    client.on('end', onEnd);
    client.on('+node', detach);
    detach(client);
    await client.connect().catch((error: Error) => Promise.reject(failure ?? error));
    if (this.isCluster) return;
    await client.call('ping', []).catch(ignore);
    if (failure) throw failure;
  }

  subscribe(channel: string, hear: (message: string) => void): Promise<unknown> {
    this.#client.on('message', (_: string, message: string) => hear(message));
    return this.#client.call('subscribe', [channel]);
  }

  close(): void {
    if (!this.isClosed()) this.#client.disconnect();
  }

  async #nodes(): Promise<Ioredis[]> {
    if (!this.isCluster) return [this.#client];
    // Until it has connected, a Cluster knows only the nodes that it was given.
    if (this.#client.status !== 'ready') await this.send(['ping']);
    return this.#client.nodes('master');
  }
}

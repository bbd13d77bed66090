// A server whose locks last as long as a connection, as PostgreSQL's do.
import type { Context, Engine } from '../../../../src/core/contracts.ts';
import { type LockRow, type SessionAdapter, sessionEngine } from '../../../../src/engines/session/index.ts';
import { LockManager } from '../../../support/simulators/lock-manager.ts';
import type { Client, Network } from '../network.ts';
import { Records } from './records.ts';
import type { Server, Surroundings } from './server.ts';
import { Connection } from './session-connection.ts';

export class SessionServer implements Server {
  readonly leaseMs: number | undefined;
  readonly pollMs: number;
  readonly canExtend = false;
  readonly surroundings: Surroundings;
  readonly locks = new LockManager<Connection>({ shared: ['shared'], exclusive: [] });
  /** Those that the server has not ended. */
  readonly connections = new Set<Connection>();
  clearAt = 0;
  readonly #network: Network;
  readonly #records: Records;
  readonly #traits: Pick<SessionAdapter, 'modes' | 'maxConnections' | 'timing'>;
  #lastId = 0;

  readonly faults = {
    /** The process has died, and its machine closes the sockets. */
    killed: (client: Client) => this.#each(client, (connection) => connection.end()),
    /** The machine has died too. */
    'powered off': (client: Client) => this.#each(client, (connection) => connection.goSilent()),
    'silent link': (client: Client) => this.#one(client)?.goSilent(),
    'session killed': (client: Client) => this.#one(client)?.kill('session killed', true),
    /** The server has dropped the connection, and says so only in answer to the next request. */
    'half-open link': (client: Client) => this.#one(client)?.kill('half-open link', false),
    /** A proxy has connected again without telling the client. */
    'session replaced': (client: Client) => this.#one(client)?.replace(),
    restart: () => {
      for (const connection of this.connections) connection.kill('restart', true);
    },
  };

  constructor(surroundings: Surroundings) {
    const { network } = surroundings;
    const { random, leaseMs } = network;
    this.surroundings = surroundings;
    this.leaseMs = random.chance(0.6) ? leaseMs : undefined;
    this.pollMs = this.leaseMs ? leaseMs / 4 : leaseMs;
    this.#network = network;
    this.#records = new Records(network);
    this.#traits = {
      modes: random.chance(0.85) ? ['shared', 'exclusive'] : ['exclusive'],
      maxConnections: random.pick([undefined, undefined, undefined, 1, 2, 4]),
      timing: random.pick([{}, {}, { maxWaitMs: leaseMs }, { waitUnitMs: leaseMs / 5 }]),
    };
  }

  open(context: Context, client: Client): Engine {
    const adapter: SessionAdapter = {
      ...this.#traits,
      hasLeases: true,
      store: this.#records.storeFor(client),
      inspector: { inspect: ({ key }) => this.#network.call(client, () => this.#rowsOf(key)) },
      key: ({ key }, part) => (part === undefined ? key : `${key} ${part}`),
      connect: (options) => this.connect(client, options).open(),
    };
    return sessionEngine(adapter, context);
  }

  connect(client: Client, options): Connection {
    return new Connection(this, client, options);
  }

  get showsWaiters(): boolean {
    return this.#traits.maxConnections !== 1;
  }

  newId(): string {
    return `${++this.#lastId}`;
  }

  leftovers(): string[] {
    return this.locks.entries.map(({ name }) => name);
  }

  #rowsOf(key: string): LockRow[] {
    return this.locks.entries
      .filter(({ name }) => name.startsWith(key))
      .map(({ name, session, mode, granted }) => ({
        key: name,
        session: session.id,
        granted,
        holder: { owner: session.client.name, mode },
        label: session.label,
      }));
  }

  #of(client: Client): Connection[] {
    return [...this.connections].filter((connection) => connection.client === client);
  }

  #each(client: Client, action: (connection: Connection) => void): void {
    for (const connection of this.#of(client)) action(connection);
  }

  #one(client: Client): Connection | undefined {
    return this.#network.random.pick(this.#of(client));
  }
}

import type { Context, Finding, Place } from '../../core/contracts.ts';
import { isTransient, permanentError } from '../../core/errors.ts';
import type { Store } from '../../core/store.ts';
import type { Session, SessionAdapter, SessionOptions } from '../../engines/session/index.ts';
import type { ConnectScope } from '../../kit/connector.ts';
import { type Connection, withConnection } from '../../kit/lazy-client.ts';
import type { PoolConnector } from '../../kit/pool.ts';
import type { DatabaseHost } from '../../kit/sql/backend.ts';
import type { OpenPool } from '../../kit/sql/connections.ts';
import type { Row, SqlDatabase, Statement } from '../../kit/sql/dialect.ts';
import { openSession } from '../../kit/sql/session.ts';
import { countConnections, diagnose, isInUse, locate } from './admin.ts';
import type { MysqlConnection } from './connection.ts';
import { classify, ERRNO, errnoOf, isTooManyConnections, isUnknownTable } from './errors.ts';
import { mysqlInspector } from './inspector.ts';
import { keyOf } from './keys.ts';
import {
  checkServer,
  configure,
  describeServer,
  findProxy,
  type MysqlSettings,
  type Server,
} from './server.ts';
import { startSession } from './session.ts';
import type { Source } from './source.ts';

/** If a process freezes before it can roll back a batch that failed, the server frees the rows after this long. */
const STATEMENT_IDLE_MS = 60_000;

/** The connections to one server, for the table and for session locks. */
export class MysqlDatabase implements SqlDatabase {
  readonly isMissingTable = isUnknownTable;
  readonly #source: Source;
  readonly #settings: MysqlSettings;
  readonly #attributes: object;
  readonly #pool: Connection<MysqlConnection>;
  #hasSeenPrimary = false;

  constructor(
    source: Source,
    settings: MysqlSettings,
    { owner, process }: DatabaseHost & Partial<Pick<Context, 'process'>>,
    openPool: OpenPool,
  ) {
    this.#source = source;
    this.#settings = settings;
    this.#attributes = {
      program_name: 'holdfast',
      holdfast_owner: owner,
      holdfast_process: process ?? owner,
    };
    const connector: PoolConnector<MysqlConnection> = {
      classify,
      isTooManyConnections,
      isBroken: (error) => isTransient(error) && !this.isRolledBack(error),
      connect: async (scope) => (await this.#connect(scope, STATEMENT_IDLE_MS)).connection,
    };
    this.#pool = openPool(connector, source.borrowed && 1);
  }

  run(statement: Statement): Promise<readonly Row[]> {
    return this.#pool.use((connection) => connection.run(statement));
  }

  /** Inserts that waited for one deleted row deadlock with each other. */
  isRolledBack(cause: unknown): boolean {
    return errnoOf(cause) === ERRNO.deadlock;
  }

  locate(): Promise<Omit<Place, 'engine'>> {
    return this.#withUnchecked(locate);
  }

  countConnections(): Promise<{ limit: number; used: number }> {
    return this.#pool.use(countConnections);
  }

  isInUse(engine: MysqlSettings['engine']): Promise<boolean> {
    return this.#pool.use((connection) => isInUse(connection, engine, this.#settings.table));
  }

  diagnose(): Promise<Finding[]> {
    return this.#withUnchecked((connection) => diagnose(connection, this.#settings));
  }

  close(): Promise<void> {
    return this.#pool.close();
  }

  sessions({ namespace }: Context, store: Store): SessionAdapter {
    const { borrowed } = this.#source;
    return {
      modes: ['exclusive'],
      hasLeases: !borrowed,
      borrowedClient: borrowed,
      store,
      inspector: mysqlInspector(this.#pool, namespace),
      key: keyOf,
      connect: (options) => openSession(options, classify, (scope) => this.#startSession(scope, options)),
      isTooManyConnections,
    };
  }

  async #startSession(scope: ConnectScope, { leaseMs, onLost }: SessionOptions): Promise<Session> {
    const { connection, server } = await this.#connect(scope, leaseMs);
    const { level, message, remedy } = findProxy(server, this.#settings);
    if (level === 'error') throw permanentError(`${message}: ${remedy}`);
    return startSession({ connection, server, pool: this.#pool, onLost });
  }

  /** Checks every connection, since the next may reach another server. */
  async #connect(
    scope: ConnectScope,
    idleMs: number | undefined,
  ): Promise<{ connection: MysqlConnection; server: Server }> {
    const connection = await this.#source.open(scope, this.#attributes);
    const server = await describeServer(connection);
    checkServer(server, this.#hasSeenPrimary);
    this.#hasSeenPrimary = true;
    if (!connection.isBorrowed) await configure(connection, server, idleMs);
    return { connection, server };
  }

  /** Connects without `checkServer`, so that `doctor` can describe a server that is unfit for locks. */
  #withUnchecked<T>(job: (connection: MysqlConnection) => Promise<T>): Promise<T> {
    const connect = (scope: ConnectScope) => this.#source.open(scope, this.#attributes);
    return withConnection({ classify, connect }, (lazy) => lazy.use(job));
  }
}

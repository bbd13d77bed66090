import { isTransient, type LockError, permanentError, transientError } from '../../core/errors.ts';
import { ClientHandle, type Connector, type ConnectScope } from '../../kit/connector.ts';
import type { Clock } from '../../util/clock.ts';
import { ignore } from '../../util/errors.ts';
import { PostgresConnection } from './connection.ts';
import { type PgClient, toQuery } from './driver.ts';
import { codeOf, READ_ONLY, toLockError } from './errors.ts';
import { configureSocket, destroySocket, takeOver } from './private.ts';
import { DESCRIBE_SERVER, type Server, STANDBY, STANDBY_REMEDY, toServer } from './server.ts';
import type { Source } from './sources.ts';

/** A connection outside any pool, and how to end it. */
export interface DedicatedConnection {
  readonly connection: PostgresConnection;
  close(): Promise<void>;
}

/** Connects one `Locks` to the primary, and to the new primary after a failover. */
export class PostgresConnector implements Connector<PostgresConnection> {
  readonly clock: Clock;
  /** The user's `pooler=session`. */
  readonly isSessionPooler: boolean;
  /** One for each host. The last one that led to the primary is first. */
  #sources: readonly Source[];
  /** Once these are set, a standby or a read-only server is taken for a failover in progress. */
  #hasSeenPrimary = false;
  #hasSeenWritable = false;

  constructor(sources: readonly Source[], isSessionPooler: boolean, clock: Clock) {
    this.#sources = sources;
    this.isSessionPooler = isSessionPooler;
    this.clock = clock;
  }

  readonly classify = (error: unknown): LockError =>
    this.#hasSeenWritable && codeOf(error) === READ_ONLY && !isTransient(error)
      ? transientError('PostgreSQL has become read-only', error)
      : toLockError(error);

  async connect(scope: ConnectScope): Promise<PostgresConnection> {
    const connection = await this.connectToBest(scope);
    this.checkPrimary(connection.server);
    return connection;
  }

  /** Connects to the first host that takes writes. If all answer and none does, returns the last. */
  async connectToBest(scope: ConnectScope): Promise<PostgresConnection> {
    const sources = this.#sources;
    let failure: LockError | undefined;
    for (const source of sources) {
      try {
        const connection = await this.#connectTo(source, scope);
        const { client, server } = connection;
        if (!server.isReadOnly) this.#sources = [source, ...sources.filter((each) => each !== source)];
        if (!server.isReadOnly || (source === sources.at(-1) && !failure)) {
          client.on('error', scope.lost);
          return connection;
        }
        client.end().catch(ignore);
      } catch (error) {
        failure = this.classify(error);
        if (!isTransient(failure)) break;
      }
    }
    throw failure;
  }

  /** Refuses a standby. Among several hosts, a read-only one may be a former primary, and is refused too. */
  checkPrimary({ isStandby, isReadOnly }: Server): void {
    if (isStandby || (isReadOnly && this.#sources.length > 1)) {
      const message = `${isStandby ? STANDBY : 'every host is read-only'}: ${STANDBY_REMEDY}`;
      throw this.#hasSeenPrimary ? transientError(message) : permanentError(message);
    }
    this.#hasSeenPrimary = true;
    this.#hasSeenWritable ||= !isReadOnly;
  }

  /** Connects and runs `prepare`, within the kit's timeout. `onLost` is called only after this has resolved. */
  async open(
    onLost: (cause: unknown) => void,
    prepare?: (connection: PostgresConnection) => Promise<unknown>,
  ): Promise<DedicatedConnection> {
    const connect = async (scope: ConnectScope): Promise<PostgresConnection> => {
      const connection = await this.connect(scope);
      await prepare?.(connection);
      return connection;
    };
    const handle: ClientHandle<PostgresConnection> = new ClientHandle(
      { connect, classify: this.classify },
      this.clock,
      (cause) => handle.client && onLost(cause),
    );
    return { connection: await handle.connected, close: () => handle.close() };
  }

  async #connectTo(source: Source, scope: ConnectScope): Promise<PostgresConnection> {
    let adopted: PgClient | undefined;
    const adopt = (client: PgClient): void => {
      configureSocket(client);
      if (adopted === client) return;
      adopted = client;
      // An ORM's listener would look for this client in its pool.
      client.removeAllListeners('error');
      client.on('error', ignore);
      scope.onClose(
        () => client.end(),
        () => destroySocket(client),
      );
      takeOver(client);
    };
    const client = await source(adopt);
    adopt(client);
    const { rows } = await client.query(toQuery(DESCRIBE_SERVER));
    return new PostgresConnection(client, toServer(rows, client, this.isSessionPooler), this.classify);
  }
}

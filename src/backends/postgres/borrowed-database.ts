import { permanentError } from '../../core/errors.ts';
import type { Session, SessionOptions } from '../../engines/session/index.ts';
import type { ConnectScope } from '../../kit/connector.ts';
import { LazyClient } from '../../kit/lazy-client.ts';
import { ClientPool } from '../../kit/pool.ts';
import type { Row, SqlDatabase, Statement } from '../../kit/sql/dialect.ts';
import { BorrowedClient } from './borrowed-client.ts';
import { BorrowedSession } from './borrowed-session.ts';
import type { PostgresConnection } from './connection.ts';
import type { PostgresConnector } from './connector.ts';
import type { BorrowedPgClient, TextRow } from './driver.ts';
import { isMissingTable, isRolledBack } from './errors.ts';
import { proveSession } from './proof.ts';
import { DESCRIBE_SERVER, type Server, toServer } from './server.ts';
import { refusePooler } from './session.ts';

/** What decides which table a name stands for: the database, the search path and the role. */
const LOCATION: Statement = {
  text: `SELECT extract(epoch FROM pg_postmaster_start_time()) || current_database(),
    current_setting('search_path'), current_setting('role')`,
};

interface CheckedClient {
  readonly client: BorrowedClient;
  readonly server: Server;
  readonly location: TextRow;
}

/** Runs statements on the user's own client, and on a second connection while that is in a transaction. */
export class BorrowedDatabase implements SqlDatabase {
  readonly isMissingTable = isMissingTable;
  readonly isRolledBack = isRolledBack;
  readonly #given: BorrowedPgClient;
  readonly #connector: PostgresConnector;
  readonly #main: LazyClient<CheckedClient>;
  readonly #second: ClientPool<PostgresConnection>;

  constructor(given: BorrowedPgClient, connector: PostgresConnector) {
    const { classify, clock } = connector;
    this.#given = given;
    this.#connector = connector;
    this.#main = new LazyClient({ connect: (scope) => this.#borrow(scope), classify }, clock);
    this.#second = new ClientPool({ connect: (scope) => this.#connectSecond(scope), classify }, clock, 1);
  }

  /** Never runs inside the user's transaction, whose rollback would take back a token or a lease. */
  async run(statement: Statement): Promise<readonly Row[]> {
    const rows = await this.#main.use(async ({ client }, scope) =>
      client.isInTransaction
        ? undefined
        : client.send(statement, (status) => (status === 'I' && !scope.signal.aborted ? 'send' : 'skip')),
    );
    return rows ?? this.#second.use((connection) => connection.run(statement));
  }

  async openSession({ onLost }: SessionOptions): Promise<Session> {
    const proof = await this.#main.use(({ client, server }) => {
      refusePooler(server);
      return proveSession((statement) => client.run(statement));
    });
    return new BorrowedSession(this.#given, proof, onLost);
  }

  async close(): Promise<void> {
    await Promise.all([this.#main.close(), this.#second.close()]);
  }

  async #borrow(scope: ConnectScope): Promise<CheckedClient> {
    const client = BorrowedClient.borrow(this.#given, scope.lost);
    scope.onClose(() => client.giveBack(scope.lost));
    const server = toServer(await client.run(DESCRIBE_SERVER), this.#given, this.#connector.isSessionPooler);
    this.#connector.checkPrimary(server);
    const [location = []] = await client.run(LOCATION);
    return { client, server, location };
  }

  async #connectSecond(scope: ConnectScope): Promise<PostgresConnection> {
    const [database, searchPath, role] = await this.#main.use(async ({ location }) => location);
    try {
      const connection = await this.#connector.connect(scope);
      const [[reached] = []] = await connection.run(LOCATION);
      if (reached !== database) throw permanentError("the client's parameters lead to another database");
      await connection.configure({ search_path: String(searchPath), role: String(role) });
      return connection;
    } catch (error) {
      throw permanentError(
        'the pg client is in a transaction, whose rollback would undo tokens, leases and stored values, and a second connection could not be opened',
        error,
      );
    }
  }
}

import { LockError, permanentError } from '../../core/errors.ts';
import { withTimeout } from '../../core/retry.ts';
import type { Session, SessionOptions } from '../../engines/session/index.ts';
import type { ConnectScope } from '../../kit/connector.ts';
import { ClientPool } from '../../kit/pool.ts';
import type { Row, SqlDatabase, Statement } from '../../kit/sql/dialect.ts';
import type { PostgresConnection } from './connection.ts';
import type { PostgresConnector } from './connector.ts';
import type { LentPgClient, TextRow } from './driver.ts';
import { isMissingTable, isRolledBack } from './errors.ts';
import { type Admission, LentClient } from './lent-client.ts';
import { LentSession } from './lent-session.ts';
import { DESCRIBE_SERVER, type Server, toServer } from './server.ts';
import { refusePooler } from './session.ts';

/** What decides which table a name stands for. */
const WHEREABOUTS: Statement = {
  text: `SELECT extract(epoch FROM pg_postmaster_start_time()) || current_database(),
    current_setting('search_path'), current_setting('role')`,
};

interface Opened {
  readonly client: LentClient;
  readonly server: Server;
  readonly whereabouts: TextRow;
}

/** The user's own client as the way to the server. `connector` leads round it while it is in a transaction. */
export class LentDatabase implements SqlDatabase {
  readonly isMissingTable = isMissingTable;
  readonly isRolledBack = isRolledBack;
  readonly #given: LentPgClient;
  readonly #connector: PostgresConnector;
  readonly #detours: ClientPool<PostgresConnection>;
  #lent: LentClient | undefined;
  #opening: Promise<Opened> | undefined;
  #isClosed = false;

  constructor(given: LentPgClient, connector: PostgresConnector) {
    this.#given = given;
    this.#connector = connector;
    this.#detours = new ClientPool(
      { connect: (scope) => this.#openDetour(scope), classify: connector.classify },
      connector.clock,
      1,
    );
  }

  /** Never inside the user's transaction, whose rollback would take back a token or a lease. */
  async run(statement: Statement): Promise<readonly Row[]> {
    const { clock } = this.#connector;
    const { client } = await withTimeout(clock, this.#open());
    let isWanted = true;
    const admit: Admission = (status) => (status === 'I' && isWanted ? 'send' : 'skip');
    try {
      const rows = client.isInTransaction
        ? undefined
        : await withTimeout(clock, client.send(statement, admit));
      return rows ?? (await this.#detours.use((connection) => connection.run(statement)));
    } finally {
      isWanted = false;
    }
  }

  async openSession({ onLost }: SessionOptions): Promise<Session> {
    refusePooler((await this.#open()).server);
    const client = LentClient.borrow(this.#given, onLost);
    return new LentSession(client, () => client.giveBack(onLost));
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    this.#lent?.giveBack(this.#forget);
    await this.#detours.close();
  }

  #open(): Promise<Opened> {
    this.#opening ??= this.#introduce().catch((error: unknown) => {
      this.#opening = undefined;
      throw error;
    });
    return this.#opening;
  }

  async #introduce(): Promise<Opened> {
    if (this.#isClosed) throw new LockError('CLOSED', 'these locks have been closed');
    const client = LentClient.borrow(this.#given, this.#forget);
    this.#lent = client;
    const server = toServer(await client.run(DESCRIBE_SERVER), this.#given, this.#connector.isSessionPooler);
    this.#connector.checkPrimary(server);
    const [whereabouts = []] = await client.run(WHEREABOUTS);
    return { client, server, whereabouts };
  }

  readonly #forget = (): void => {
    this.#opening = undefined;
  };

  async #openDetour(scope: ConnectScope): Promise<PostgresConnection> {
    const [database, searchPath, role] = (await this.#open()).whereabouts;
    try {
      const connection = await this.#connector.connect(scope);
      const [[reached] = []] = await connection.run(WHEREABOUTS);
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

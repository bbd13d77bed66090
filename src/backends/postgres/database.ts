import { permanentError } from '../../core/errors.ts';
import type { Inbox } from '../../engines/lease/index.ts';
import type { ConnectScope } from '../../kit/connector.ts';
import type { Connection } from '../../kit/lazy-client.ts';
import type { OpenPool } from '../../kit/sql/connections.ts';
import type { Row, SqlDatabase, Statement } from '../../kit/sql/dialect.ts';
import type { SqlSettings } from '../../kit/sql/options.ts';
import { Subscription } from '../../kit/subscription.ts';
import type { PostgresConnection } from './connection.ts';
import type { PostgresConnector } from './connector.ts';
import { channelOf } from './dialect.ts';
import { isMissingTable, isRolledBack, isTooManyConnections } from './errors.ts';

/** Runs statements that need no particular session over a few connections, and listens on one more. */
export class PostgresDatabase implements SqlDatabase {
  readonly connector: PostgresConnector;
  readonly isMissingTable = isMissingTable;
  readonly isRolledBack = isRolledBack;
  readonly #channel: string;
  readonly #pool: Connection<PostgresConnection>;
  #subscription: Subscription | undefined;

  constructor(connector: PostgresConnector, { table }: SqlSettings, openPool: OpenPool) {
    this.connector = connector;
    this.#channel = channelOf(table);
    this.#pool = openPool({
      connect: (scope) => this.#connect(scope),
      classify: connector.classify,
      isTooManyConnections,
    });
  }

  run(statement: Statement): Promise<readonly Row[]> {
    return this.#pool.use((connection) => connection.run(statement));
  }

  listen(inbox: Inbox): boolean {
    this.#subscription ??= new Subscription(
      { connect: (scope) => this.#subscribe(scope, inbox), classify: this.connector.classify },
      this.connector.clock,
      () => inbox.nudge(),
    );
    return this.#subscription.listen();
  }

  async close(): Promise<void> {
    await Promise.all([this.#subscription?.close(), this.#pool.close()]);
  }

  /**
   * The table is usually almost empty, so the server would plan to scan it, and keep that plan while a burst fills
   * it. Without `jit: off`, a query that has to scan would look costly enough to compile.
   */
  async #connect(scope: ConnectScope): Promise<PostgresConnection> {
    const connection = await this.connector.connect(scope);
    if (connection.server.keepsSession) await connection.configure({ enable_seqscan: 'off', jit: 'off' });
    return connection;
  }

  async #subscribe(scope: ConnectScope, inbox: Inbox): Promise<void> {
    const connection = await this.connector.connect(scope);
    if (!connection.server.keepsSession)
      throw permanentError('a transaction pooler does not pass on notifications');
    connection.onNotification = (_, message) => inbox.receive(message);
    await connection.configure({ idle_session_timeout: 0 });
    await connection.run({ text: `LISTEN ${this.#channel}` });
  }
}

import type { Finding } from '../../core/contracts.ts';
import { permanentError } from '../../core/errors.ts';
import type { Inbox } from '../../engines/lease/index.ts';
import type { ConnectScope } from '../../kit/connector.ts';
import { ClientPool } from '../../kit/pool.ts';
import { connectionLimits } from '../../kit/sql/connections.ts';
import type { Row, SqlDatabase, Statement } from '../../kit/sql/dialect.ts';
import type { SqlSettings } from '../../kit/sql/options.ts';
import { Subscription } from '../../kit/subscription.ts';
import { diagnose } from './diagnose.ts';
import { channelOf } from './dialect.ts';
import { codeOf, NO_SUCH_TABLE, toLockError } from './errors.ts';
import { PostgresLink, type Route } from './link.ts';

/** Runs statements that need no particular session, over a few connections. */
export class PostgresDatabase implements SqlDatabase {
  readonly route: Route;
  readonly #engine: SqlSettings['engine'];
  readonly #channel: string;
  readonly #pool: ClientPool<PostgresLink>;
  #subscription: Subscription | undefined;

  constructor(route: Route, settings: SqlSettings) {
    const { engine, table } = settings;
    this.route = route;
    this.#engine = engine;
    this.#channel = channelOf(table);
    const connector = { connect: (scope: ConnectScope) => this.#connect(scope), classify: toLockError };
    this.#pool = new ClientPool(connector, route.clock, connectionLimits(settings).statements);
  }

  run(statement: Statement): Promise<readonly Row[]> {
    return this.#pool.use((link) => link.run(statement));
  }

  isMissingTable(cause: unknown): boolean {
    return codeOf(cause) === NO_SUCH_TABLE;
  }

  listen(inbox: Inbox): boolean {
    this.#subscription ??= new Subscription(
      { connect: (scope) => this.#subscribe(scope, inbox), classify: toLockError },
      this.route.clock,
      () => inbox.nudge(),
    );
    return this.#subscription.listen();
  }

  diagnose(): Promise<Finding[]> {
    return diagnose(this.route, this.#engine);
  }

  async close(): Promise<void> {
    await Promise.all([this.#subscription?.close(), this.#pool.close()]);
  }

  async #connect(scope: ConnectScope): Promise<PostgresLink> {
    const link = await PostgresLink.open(this.route, scope.lost);
    scope.onClose(() => link.close());
    return link;
  }

  async #subscribe(scope: ConnectScope, inbox: Inbox): Promise<void> {
    const link = await this.#connect(scope);
    if (!link.server.keepsSession)
      throw permanentError('a transaction pooler does not pass on notifications');
    link.onNotice = (_, message) => inbox.receive(message);
    await link.configure({ idle_session_timeout: 0 });
    await link.run({ text: `LISTEN ${this.#channel}` });
  }
}

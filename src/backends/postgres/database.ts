import type { Finding } from '../../core/contracts.ts';
import type { Inbox } from '../../engines/lease/index.ts';
import { LinkPool } from '../shared/link.ts';
import type { Row, SqlDatabase, Statement } from '../shared/sql-dialect.ts';
import type { SqlSettings } from '../shared/sql-options.ts';
import { diagnose } from './diagnose.ts';
import { channelOf } from './dialect.ts';
import { codeOf, NO_SUCH_TABLE } from './errors.ts';
import { PostgresLink, type Route } from './link.ts';
import { Listener } from './listener.ts';

/** Runs statements that need no particular session, over a few connections. */
export class PostgresDatabase implements SqlDatabase {
  readonly route: Route;
  readonly #engine: SqlSettings['engine'];
  readonly #links: LinkPool<PostgresLink>;
  readonly #listener: Listener;

  constructor(route: Route, { engine, table }: SqlSettings) {
    this.route = route;
    this.#engine = engine;
    this.#links = new LinkPool((onLost) => PostgresLink.open(route, onLost), route.clock);
    this.#listener = new Listener(route, channelOf(table));
  }

  run(statement: Statement): Promise<readonly Row[]> {
    return this.#links.run(statement);
  }

  isMissingTable(cause: unknown): boolean {
    return codeOf(cause) === NO_SUCH_TABLE;
  }

  listen(inbox: Inbox): boolean {
    return this.#listener.listen(inbox);
  }

  diagnose(): Promise<Finding[]> {
    return diagnose(this.route, this.#engine);
  }

  async close(): Promise<void> {
    await Promise.all([this.#listener.close(), this.#links.close()]);
  }
}

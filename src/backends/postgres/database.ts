import type { Cancel } from '../../core/clock.ts';
import type { Finding } from '../../core/contracts.ts';
import { isOutage, LockError, outage } from '../../core/errors.ts';
import { ANSWER_LIMIT_MS, answered } from '../../core/retry.ts';
import type { Inbox } from '../../engines/lease/index.ts';
import type { SqlDatabase, Statement } from '../shared/sql-dialect.ts';
import type { SqlSettings } from '../shared/sql-options.ts';
import { diagnose } from './diagnose.ts';
import { channelOf } from './dialect.ts';
import type { TextRow } from './driver.ts';
import { codeOf, NO_SUCH_TABLE, SERIALIZATION_FAILURE } from './errors.ts';
import { Link, type Route } from './link.ts';
import { Listener } from './listener.ts';

const MOST_LINKS = 4;
const IDLE_LIMIT_MS = 10_000;

/** Runs statements that need no particular session, over a few connections. */
export class PostgresDatabase implements SqlDatabase {
  readonly route: Route;
  readonly #engine: SqlSettings['engine'];
  readonly #listener: Listener;
  readonly #links = new Set<Link>();
  /** The most recently used comes last. */
  #idle: { link: Link; cancelTimer: Cancel }[] = [];
  /** The statements that wait for one of the `MOST_LINKS` turns. */
  readonly #queue = new Set<() => void>();
  #turns = 0;
  #isClosed = false;

  constructor(route: Route, { engine, table }: SqlSettings) {
    this.route = route;
    this.#engine = engine;
    this.#listener = new Listener(route, channelOf(table));
  }

  async run(statement: Statement): Promise<readonly TextRow[]> {
    const { clock } = this.route;
    const deadline = clock.now() + ANSWER_LIMIT_MS;
    if (this.#turns < MOST_LINKS) this.#turns++;
    else await new Promise<void>((resolve) => this.#queue.add(resolve));
    try {
      while (clock.now() < deadline) {
        const rows = await this.#attempt(statement);
        if (rows) return rows;
      }
      throw outage('PostgreSQL is too far behind with our statements');
    } finally {
      const [next] = this.#queue;
      if (next && this.#queue.delete(next)) next();
      else this.#turns--;
    }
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
    this.#isClosed = true;
    await Promise.all([this.#listener.close(), ...[...this.#links].map((link) => this.#discard(link))]);
  }

  /** Gives nothing if the statement lost a race, as it can where the default isolation is above read committed. */
  async #attempt({ text, values }: Statement): Promise<TextRow[] | undefined> {
    const link = this.#takeIdle() ?? (await this.#open());
    try {
      return await answered(this.route.clock, link.query(text, values));
    } catch (error) {
      if (codeOf(error) === SERIALIZATION_FAILURE) return undefined;
      if (isOutage(error)) void this.#discard(link);
      throw error;
    } finally {
      if (this.#links.has(link)) {
        const cancelTimer = this.route.clock.after(IDLE_LIMIT_MS, () => this.#discard(link));
        this.#idle.push({ link, cancelTimer });
      }
    }
  }

  #takeIdle(): Link | undefined {
    const idle = this.#idle.pop();
    idle?.cancelTimer();
    return idle?.link;
  }

  async #open(): Promise<Link> {
    const link = this.#isClosed ? undefined : await Link.open(this.route);
    if (!link || this.#isClosed) {
      await link?.close();
      throw new LockError('CLOSED', 'these locks have been closed');
    }
    link.onLost = () => this.#discard(link);
    this.#links.add(link);
    return link;
  }

  #discard(link: Link): Promise<void> {
    this.#links.delete(link);
    this.#idle.find((idle) => idle.link === link)?.cancelTimer();
    this.#idle = this.#idle.filter((idle) => idle.link !== link);
    return link.close();
  }
}

import type { Finding } from '../../core/contracts.ts';
import { LockError, permanentError } from '../../core/errors.ts';
import { withTimeout } from '../../core/retry.ts';
import type { Session, SessionOptions } from '../../engines/session/index.ts';
import type { Row, SqlDatabase, Statement } from '../../kit/sql/dialect.ts';
import type { SqlSettings } from '../../kit/sql/options.ts';
import { LinkPool } from '../shared/link.ts';
import { diagnose } from './diagnose.ts';
import type { LentPgClient, TextRow } from './driver.ts';
import { codeOf, NO_SUCH_TABLE } from './errors.ts';
import { type Admission, LentClient } from './lent-client.ts';
import { LentSession } from './lent-session.ts';
import { INTRODUCTION, PostgresLink, type Route, refuseStandby, type Server, toServer } from './link.ts';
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

/** The user's own client as the way to the server. `route` leads round it while it is in a transaction. */
export class LentDatabase implements SqlDatabase {
  readonly #given: LentPgClient;
  readonly #route: Route;
  readonly #engine: SqlSettings['engine'];
  readonly #detours: LinkPool<PostgresLink>;
  #lent: LentClient | undefined;
  #opening: Promise<Opened> | undefined;
  #isClosed = false;

  constructor(given: LentPgClient, route: Route, { engine }: SqlSettings) {
    this.#given = given;
    this.#route = route;
    this.#engine = engine;
    this.#detours = new LinkPool((onLost) => this.#openDetour(onLost), route.clock);
  }

  /** Never inside the user's transaction, whose rollback would take back a token or a lease. */
  async run(statement: Statement): Promise<readonly Row[]> {
    const { clock } = this.#route;
    const { client } = await withTimeout(clock, this.#open());
    let isWanted = true;
    const admit: Admission = (status) => (status === 'I' && isWanted ? 'send' : 'skip');
    try {
      const rows = client.isInTransaction
        ? undefined
        : await withTimeout(clock, client.send(statement, admit));
      return rows ?? (await this.#detours.run(statement));
    } finally {
      isWanted = false;
    }
  }

  async openSession({ onLost }: SessionOptions): Promise<Session> {
    refusePooler((await this.#open()).server);
    const client = LentClient.borrow(this.#given, onLost);
    return new LentSession(client, () => client.giveBack(onLost));
  }

  isMissingTable(cause: unknown): boolean {
    return codeOf(cause) === NO_SUCH_TABLE;
  }

  diagnose(): Promise<Finding[]> {
    return diagnose(this.#route, this.#engine);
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
    const server = toServer(await client.run(INTRODUCTION), this.#given, this.#route);
    refuseStandby(server);
    const [whereabouts = []] = await client.run(WHEREABOUTS);
    return { client, server, whereabouts };
  }

  readonly #forget = (): void => {
    this.#opening = undefined;
  };

  async #openDetour(onLost: (cause: unknown) => void): Promise<PostgresLink> {
    const [database, searchPath, role] = (await this.#open()).whereabouts;
    try {
      return await PostgresLink.open(this.#route, onLost, async (link) => {
        const [[reached] = []] = await link.run(WHEREABOUTS);
        if (reached !== database) throw permanentError("the client's parameters lead to another database");
        await link.configure({ search_path: String(searchPath), role: String(role) });
      });
    } catch (error) {
      throw permanentError(
        'the pg client is in a transaction, whose rollback would undo tokens, leases and stored values, and a second connection could not be opened',
        error,
      );
    }
  }
}

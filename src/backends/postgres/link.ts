import { permanentError } from '../../core/errors.ts';
import { withTimeout } from '../../core/retry.ts';
import type { Statement } from '../../kit/sql/dialect.ts';
import type { Clock } from '../../util/clock.ts';
import { ignore } from '../../util/errors.ts';
import type { Link } from '../shared/link.ts';
import { type PgClient, type TextRow, toQuery } from './driver.ts';
import { codeOf, SERIALIZATION_FAILURE, toLockError } from './errors.ts';
import { execute } from './execution.ts';
import type { Source } from './sources.ts';

/** How to reach the server. */
export interface Route {
  readonly source: Source;
  readonly clock: Clock;
  /** The user's word that a pooler on the way keeps each client on one server connection. */
  readonly isSessionPooler: boolean;
}

/** What is at the other end of a link. */
export interface Server {
  /** The server process that answered first. */
  readonly pid: string;
  readonly version: number;
  readonly isLinux: boolean;
  readonly isStandby: boolean;
  readonly isPooled: boolean;
  /** Whether every statement reaches the same server process, so that locks, settings and `LISTEN` stay. */
  readonly keepsSession: boolean;
}

type Prepare = (link: PostgresLink) => Promise<unknown>;

export const STANDBY = 'this server is a standby, whose locks would exclude nobody on the primary';
export const STANDBY_REMEDY = 'connect to the primary';

export const INTRODUCTION: Statement = {
  text: `SELECT pg_backend_pid(), current_setting('server_version_num')::int / 10000,
    version() ~ 'linux', pg_is_in_recovery()`,
};
const GOODBYE_MS = 200;
const KEEPALIVE_MS = 30_000;

/** One connection of ours. It never keeps the process alive, and rejects only with a `LockError`. */
export class PostgresLink implements Link {
  server!: Server;
  onNotice: (channel: string, payload: string) => void = ignore;

  readonly #clock: Clock;
  /** By text. */
  readonly #prepared = new Map<string, { readonly name: string; hasRun: boolean }>();
  #client: PgClient | undefined;
  /** Set only while it is open: before that, a failure rejects `open`. */
  #onLost: ((cause: unknown) => void) | undefined;
  #isClosed = false;

  private constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** Connects, refuses a standby and runs `prepare`, all within the time for one answer. */
  static async open(
    route: Route,
    onLost: (cause: unknown) => void,
    prepare?: Prepare,
  ): Promise<PostgresLink> {
    const link = await PostgresLink.openEvenToStandby(route, async (opened) => {
      refuseStandby(opened.server);
      await prepare?.(opened);
    });
    link.#onLost = onLost;
    return link;
  }

  static async openEvenToStandby(route: Route, prepare?: Prepare): Promise<PostgresLink> {
    const link = new PostgresLink(route.clock);
    const opening = link.#connect(route).then(() => prepare?.(link));
    try {
      await withTimeout(route.clock, opening);
      return link;
    } catch (error) {
      await link.close();
      throw toLockError(error);
    }
  }

  async run(statement: Statement): Promise<TextRow[]> {
    for (;;) {
      try {
        return (await this.#query(statement)).rows;
      } catch (error) {
        // Where the default isolation is above read committed, this is how a statement loses a race for a row.
        if (codeOf(error) !== SERIALIZATION_FAILURE) throw toLockError(error);
      }
    }
  }

  /** Changes, for the whole session, those of the settings that this version of the server has. */
  async configure(settings: Readonly<Record<string, string | number>>): Promise<void> {
    await this.run({
      text: `SELECT set_config(name, value, false) FROM json_each_text($1) AS wanted (name, value)
             WHERE current_setting(name, true) IS NOT NULL`,
      values: [JSON.stringify(settings)],
    });
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    this.#onLost = undefined;
    const client = this.#client;
    if (!client) return;
    await this.#clock.within(GOODBYE_MS, client.end().catch(ignore), ignore);
    client.connection?.stream.destroy();
  }

  async #connect(route: Route): Promise<void> {
    const client = await route.source((made) => this.#adopt(made));
    this.#adopt(client);
    this.server = toServer(await this.run(INTRODUCTION), client, route);
  }

  #adopt(client: PgClient): void {
    // Done again once it has connected, since TLS replaces the socket.
    client.connection?.stream.unref?.();
    if (this.#client === client) return;
    this.#client = client;
    client.connection?.stream.setKeepAlive?.(true, KEEPALIVE_MS);
    // The driver's own timeout would abandon a wait that the server then goes on to grant.
    client.connectionParameters.query_timeout = 0;
    client.binary = false;
    // An ORM's listener would look for this client in its pool.
    client.removeAllListeners('error');
    client.on('error', (error) => this.#onLost?.(error));
    client.on('notification', ({ channel, payload = '' }) => this.onNotice(channel, payload));
    if (this.#isClosed) void this.close();
  }

  /** A statement with `values` is prepared once, where that is safe. */
  #query(statement: Statement): Promise<{ rows: TextRow[] }> {
    const client = this.#client as PgClient;
    const { text, values } = statement;
    if (!values || !this.server.keepsSession) return client.query(toQuery(statement));
    const prepared = this.#prepared.get(text) ?? { name: `holdfast_${this.#prepared.size}`, hasRun: false };
    if (prepared.hasRun && client.connection && !client.pipeline)
      return execute(client, prepared.name, statement);
    this.#prepared.set(text, prepared);
    return client.query(toQuery(statement, prepared.name)).then((result) => {
      prepared.hasRun = true;
      return result;
    });
  }
}

/** Reads the answer to `INTRODUCTION`. */
export function toServer(
  rows: TextRow[],
  { processID }: Pick<PgClient, 'processID'>,
  { isSessionPooler }: Route,
): Server {
  const [[pid, version, isLinux, isStandby] = []] = rows;
  // A pooler gives a process id of its own at start-up.
  const isPooled = pid !== String(processID);
  return {
    pid: String(pid),
    version: Number(version),
    isLinux: isLinux === 't',
    isStandby: isStandby === 't',
    isPooled,
    keepsSession: !isPooled || isSessionPooler,
  };
}

export function refuseStandby({ isStandby }: Server): void {
  if (isStandby) throw permanentError(`${STANDBY}: ${STANDBY_REMEDY}`);
}

import type { Clock } from '../../core/clock.ts';
import { ignore, type LockError, refusal } from '../../core/errors.ts';
import { answered } from '../../core/retry.ts';
import type { PgClient, TextRow } from './driver.ts';
import { toLockError } from './errors.ts';
import type { Source } from './sources.ts';

/** How to reach the server. */
export interface Route {
  readonly source: Source;
  readonly clock: Clock;
  /** The user's word that a pooler on the way keeps each client on one server connection. */
  readonly isSessionPooler: boolean;
}

const AS_TEXT = { getTypeParser: () => String };
const GOODBYE_MS = 200;
const KEEPALIVE_MS = 30_000;

export const STANDBY = 'this server is a standby, whose locks would exclude nobody on the primary';
export const STANDBY_REMEDY = 'connect to the primary';

/** One connection of ours. It never keeps the process alive, and fails only with a `LockError`. */
export class Link {
  /** The server process that answered first. */
  pid = '';
  version = 0;
  isStandby = false;
  /** A pooler gives a process id of its own at start-up. */
  isPooled = false;
  /** Whether every statement reaches the same server process, so that locks, settings and `LISTEN` stay. */
  keepsSession = false;
  onLost: (error: LockError) => void = ignore;
  onNotice: (channel: string, payload: string) => void = ignore;

  readonly #clock: Clock;
  readonly #statementNames = new Map<string, string>();
  #client: PgClient | undefined;
  #isClosed = false;

  private constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** Connects, refuses a standby and runs `prepare`, all within the time for one answer. */
  static open(route: Route, prepare?: (link: Link) => Promise<unknown>): Promise<Link> {
    return Link.openAny(route, async (link) => {
      if (link.isStandby) throw refusal(`${STANDBY}: ${STANDBY_REMEDY}`);
      await prepare?.(link);
    });
  }

  static async openAny(route: Route, prepare?: (link: Link) => Promise<unknown>): Promise<Link> {
    const link = new Link(route.clock);
    const opening = link.#connect(route).then(() => prepare?.(link));
    try {
      await answered(route.clock, opening);
      return link;
    } catch (error) {
      await link.close();
      throw toLockError(error);
    }
  }

  /** A statement with `values` is prepared once, where that is safe. */
  async query(text: string, values?: readonly unknown[]): Promise<TextRow[]> {
    const name = values && this.keepsSession ? this.#nameOf(text) : undefined;
    try {
      const client = this.#client as PgClient;
      return (await client.query({ name, text, values, rowMode: 'array', types: AS_TEXT })).rows;
    } catch (error) {
      throw toLockError(error);
    }
  }

  /** The first column of the first row. */
  async value(text: string, values?: readonly unknown[]): Promise<string> {
    return (await this.query(text, values))[0]?.[0] ?? '';
  }

  /** Changes, for the whole session, those of the settings that this version of the server has. */
  async configure(settings: Readonly<Record<string, string | number>>): Promise<void> {
    await this.query(
      `SELECT set_config(name, value, false) FROM json_each_text($1) AS wanted (name, value)
       WHERE current_setting(name, true) IS NOT NULL`,
      [JSON.stringify(settings)],
    );
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    const client = this.#client;
    if (!client) return;
    await this.#clock.within(GOODBYE_MS, client.end().catch(ignore), ignore);
    client.connection?.stream.destroy();
  }

  async #connect({ source, isSessionPooler }: Route): Promise<void> {
    const client = await source((made) => this.#adopt(made));
    this.#adopt(client);
    const [[pid, isStandby, version] = []] = await this.query(
      "SELECT pg_backend_pid(), pg_is_in_recovery(), current_setting('server_version_num')",
    );
    this.pid = String(pid);
    this.version = Math.floor(Number(version) / 10_000);
    this.isStandby = isStandby === 't';
    this.isPooled = this.pid !== String(client.processID);
    this.keepsSession = !this.isPooled || isSessionPooler;
  }

  #adopt(client: PgClient): void {
    // TLS replaces the socket.
    client.connection?.stream.unref?.();
    if (this.#client === client) return;
    this.#client = client;
    client.connection?.stream.setKeepAlive?.(true, KEEPALIVE_MS);
    // The driver's own timeout would abandon a wait that the server then goes on to grant.
    client.connectionParameters.query_timeout = 0;
    client.binary = false;
    // An ORM's listener would look for this client in its pool.
    client.removeAllListeners('error');
    client.on('error', (error) => {
      if (!this.#isClosed) this.onLost(toLockError(error));
    });
    client.on('notification', ({ channel, payload = '' }) => this.onNotice(channel, payload));
    if (this.#isClosed) void this.close();
  }

  #nameOf(text: string): string {
    const name = this.#statementNames.get(text) ?? `holdfast_${this.#statementNames.size}`;
    this.#statementNames.set(text, name);
    return name;
  }
}

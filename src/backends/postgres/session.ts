import { LockError, permanentError } from '../../core/errors.ts';
import type { Mode } from '../../core/modes.ts';
import type { LockCommand, ServerLock, Session, SessionOptions } from '../../engines/session/index.ts';
import type { SqlDatabase } from '../../kit/sql/dialect.ts';
import type { PostgresConnection } from './connection.ts';
import type { DedicatedConnection, PostgresConnector } from './connector.ts';
import { CANCELLED, codeOf, DEADLOCK, LOCK_TIMEOUT } from './errors.ts';
import type { Server } from './server.ts';
import { BELL, stepsStatement, waitStatement } from './statements.ts';

export const POOLER =
  'there is a connection pooler in the way, and in transaction mode it could give one session lock to two holders';
export const POOLER_REMEDY =
  'add ?engine=lease, connect directly, or add ?pooler=session if it keeps each client on one server connection';

const FIRST_VERSION_WITH_IDLE_TIMEOUT = 14;
const LONGEST_SETTING_MS = 2 ** 31 - 1;
const LONGEST_KEEPALIVE_SECONDS = 32_767;

/** Advisory locks on one connection. */
export class PostgresSession implements Session {
  readonly id: string;
  readonly client: PostgresConnection;
  readonly close: () => Promise<void>;
  readonly #database: SqlDatabase;
  readonly #onLost: SessionOptions['onLost'];
  /** By channel. */
  readonly #sleepers = new Map<string, () => void>();

  private constructor(
    { connection, close }: DedicatedConnection,
    database: SqlDatabase,
    onLost: SessionOptions['onLost'],
  ) {
    this.id = connection.server.pid;
    this.client = connection;
    this.close = close;
    this.#database = database;
    this.#onLost = onLost;
    connection.onNotification = (channel) => this.#sleepers.get(channel)?.();
  }

  /** `database` is the way round the session while it is blocked. */
  static async open(
    connector: PostgresConnector,
    database: SqlDatabase,
    label: string,
    terms: SessionOptions,
  ): Promise<Session> {
    const { leaseMs, onLost } = terms;
    const dedicated = await connector.open(onLost, async (opened) => {
      const { server } = opened;
      refusePooler(server);
      if (leaseMs !== undefined && server.version < FIRST_VERSION_WITH_IDLE_TIMEOUT) {
        const message = `a lease on a session lock needs PostgreSQL ${FIRST_VERSION_WITH_IDLE_TIMEOUT} or later; use ?engine=lease`;
        throw new LockError('UNSUPPORTED', message);
      }
      await opened.configure({ application_name: label, ...settingsFor(server, Math.ceil(leaseMs ?? 0)) });
    });
    return new PostgresSession(dedicated, database, onLost);
  }

  async apply(steps: readonly LockCommand[]): Promise<boolean[]> {
    const [[answers] = []] = await this.client.run(stepsStatement(steps));
    return steps.map((_, i) => answers?.[i] === 't');
  }

  async wait(target: ServerLock, waitMs: number): Promise<boolean> {
    try {
      await this.client.run(waitStatement(target, waitMs));
      return true;
    } catch (error) {
      const code = codeOf(error);
      if (code === DEADLOCK)
        throw new LockError('DEADLOCK', 'PostgreSQL found that this wait could never end', { cause: error });
      if (code !== LOCK_TIMEOUT && code !== CANCELLED) throw error;
      // A timeout or a cancel can cross with the grant, and then the lock is held in spite of the error.
      await this.#drop(target);
      return false;
    }
  }

  /** A session may hold both modes. Only a request that can block goes ahead of the waiters whom it is holding up. */
  async convert(target: ServerLock, from: Mode, waitMs: number): Promise<boolean> {
    const isDone = await this.wait(target, Math.max(waitMs, 1));
    if (isDone) await this.#drop({ ...target, mode: from });
    return isDone;
  }

  async interrupt(): Promise<void> {
    await this.#database.run({
      text: "SELECT pg_cancel_backend(pid) FROM pg_stat_get_activity($1) WHERE wait_event = 'advisory'",
      values: [this.client.server.pid],
    });
  }

  async listen(key: string, wake: () => void): Promise<() => Promise<void>> {
    const channel = BELL + key;
    await this.client.run({ text: `LISTEN "${channel}"` });
    this.#sleepers.set(channel, wake);
    return async () => {
      this.#sleepers.delete(channel);
      await this.client.run({ text: `UNLISTEN "${channel}"` });
    };
  }

  async ping(): Promise<string> {
    const [[pid] = []] = await this.client.run({ text: 'SELECT pg_backend_pid()' });
    return String(pid);
  }

  /** Unlocks one mode, held or not. After a failure nobody knows what the session holds, so it has to end. */
  async #drop(target: ServerLock): Promise<void> {
    try {
      await this.apply([{ ...target, action: 'unlock' }]);
    } catch (error) {
      this.#onLost(error);
      throw error;
    }
  }
}

export function refusePooler({ keepsSession }: Server): void {
  if (!keepsSession) throw permanentError(`${POOLER}: ${POOLER_REMEDY}`);
}

/** `leaseMs` is 0 where there is no lease, which is also how the server spells "never". */
function settingsFor({ isLinux }: Server, leaseMs: number): Record<string, string | number> {
  return {
    // No limit of the user's may end a wait or take a lock.
    statement_timeout: 0,
    transaction_timeout: 0,
    idle_session_timeout: leaseMs > LONGEST_SETTING_MS ? 0 : leaseMs,
    // A vanished host is dropped a minute after any lease, and so well after its holder has given up.
    tcp_keepalives_idle: Math.min(30 + Math.ceil(leaseMs / 1000), LONGEST_KEEPALIVE_SECONDS),
    tcp_keepalives_interval: 10,
    tcp_keepalives_count: 3,
    tcp_user_timeout: Math.min(60_000 + leaseMs, LONGEST_SETTING_MS),
    // Otherwise a waiter who has died keeps its place until its slice ends. Some systems refuse the setting.
    ...(isLinux && { client_connection_check_interval: 250 }),
    default_transaction_isolation: 'read committed',
    plan_cache_mode: 'force_generic_plan',
  };
}

import { LockError, permanentError } from '../../core/errors.ts';
import type { Mode } from '../../core/modes.ts';
import type { LockCommand, ServerLock, Session, SessionOptions } from '../../engines/session/index.ts';
import type { SqlDatabase, Statement } from '../../kit/sql/dialect.ts';
import type { PostgresConnection } from './connection.ts';
import type { DedicatedConnection, PostgresConnector } from './connector.ts';
import type { TextRow } from './driver.ts';
import { CANCELLED, codeOf, DEADLOCK, LOCK_TIMEOUT } from './errors.ts';
import { CommentLabel } from './label.ts';
import { PING, type ProvenSession, proveSession } from './proof.ts';
import type { Server } from './server.ts';
import { batchStatement, GATE_CHANNEL, unlockIfHeldStatement, waitStatement } from './statements.ts';

export const POOLER =
  'there is a connection pooler in the way, and in transaction mode it could give one session lock to two holders';
export const POOLER_REMEDY =
  'add ?engine=lease, connect directly, or add ?pooler=session if it keeps each client on one server connection';

const FIRST_VERSION_WITH_IDLE_TIMEOUT = 14;
const MAX_SETTING_MS = 2 ** 31 - 1;
const MAX_KEEPALIVE_SECONDS = 32_767;

/** Advisory locks on one connection of our own. */
export class PostgresSession implements Session {
  readonly id: string;
  readonly client: PostgresConnection;
  readonly label: CommentLabel;
  readonly close: () => Promise<void>;
  readonly #database: SqlDatabase;
  readonly #onLost: SessionOptions['onLost'];
  /** By channel. */
  readonly #listeners = new Map<string, () => void>();

  private constructor(
    { connection, close }: DedicatedConnection,
    proof: ProvenSession,
    database: SqlDatabase,
    onLost: SessionOptions['onLost'],
  ) {
    this.id = proof.id;
    this.client = connection;
    this.label = new CommentLabel(proof.visibleQueryBytes);
    this.close = close;
    this.#database = database;
    this.#onLost = onLost;
    connection.onNotification = (channel) => this.#listeners.get(channel)?.();
  }

  /** `database` runs the statement that interrupts a wait. */
  static async open(
    connector: PostgresConnector,
    database: SqlDatabase,
    applicationName: string,
    { leaseMs, onLost }: SessionOptions,
  ): Promise<Session> {
    let proof!: ProvenSession;
    const dedicated = await connector.open(onLost, async (connection) => {
      const { server } = connection;
      refusePooler(server);
      if (leaseMs !== undefined && server.version < FIRST_VERSION_WITH_IDLE_TIMEOUT) {
        const message = `a lease on a session lock needs PostgreSQL ${FIRST_VERSION_WITH_IDLE_TIMEOUT} or later; use ?engine=lease`;
        throw new LockError('UNSUPPORTED', message);
      }
      proof = await proveSession((statement) => connection.run(statement));
      await connection.configure({
        application_name: applicationName,
        ...settingsFor(server, Math.ceil(leaseMs ?? 0)),
      });
    });
    return new PostgresSession(dedicated, proof, database, onLost);
  }

  async apply(commands: readonly LockCommand[]): Promise<boolean[]> {
    const answers = (await this.#run(batchStatement(commands)))[0]?.[0];
    return commands.map((_, i) => answers?.[i] === 't');
  }

  async wait(lock: ServerLock, waitMs: number): Promise<boolean> {
    try {
      await this.#run(waitStatement(lock, waitMs));
      return true;
    } catch (error) {
      const code = codeOf(error);
      if (code === DEADLOCK)
        throw new LockError('DEADLOCK', 'PostgreSQL found that this wait could never end', { cause: error });
      if (code !== LOCK_TIMEOUT && code !== CANCELLED) throw error;
      // A timeout or a cancel can arrive just after the grant, and then the lock is held in spite of the error.
      await this.#runOrEnd(unlockIfHeldStatement(lock));
      return false;
    }
  }

  /** A session may hold both modes. Only a request that can block goes ahead of the waiters whom it is holding up. */
  async convert(lock: ServerLock, from: Mode, waitMs: number): Promise<boolean> {
    const isGranted = await this.wait(lock, Math.max(waitMs, 1));
    if (isGranted) await this.#runOrEnd(batchStatement([{ ...lock, mode: from, action: 'unlock' }]));
    return isGranted;
  }

  async interrupt(): Promise<void> {
    await this.#database.run({
      text: "SELECT pg_cancel_backend(pid) FROM pg_stat_get_activity($1) WHERE wait_event = 'advisory'",
      values: [this.client.server.pid],
    });
  }

  async listen(key: string, wake: () => void): Promise<() => Promise<void>> {
    const channel = GATE_CHANNEL + key;
    await this.#run({ text: `LISTEN "${channel}"` });
    this.#listeners.set(channel, wake);
    return async () => {
      this.#listeners.delete(channel);
      await this.#run({ text: `UNLISTEN "${channel}"` });
    };
  }

  async ping(): Promise<string> {
    const [[id] = []] = await this.#run(PING);
    return String(id);
  }

  #run(statement: Statement): Promise<TextRow[]> {
    return this.client.run(this.label.addTo(statement));
  }

  /** For an unlock that the engine does not know of. If it fails, nobody knows what the session holds. */
  async #runOrEnd(statement: Statement): Promise<void> {
    try {
      await this.#run(statement);
    } catch (error) {
      this.#onLost(error);
      throw error;
    }
  }
}

export function refusePooler({ keepsSession }: Server): void {
  if (!keepsSession) throw permanentError(`${POOLER}: ${POOLER_REMEDY}`);
}

/**
 * `leaseMs` is 0 where there is no lease, which the server reads as no timeout.
 * @see https://www.postgresql.org/docs/current/runtime-config-connection.html#RUNTIME-CONFIG-TCP-SETTINGS
 */
function settingsFor({ isLinux }: Server, leaseMs: number): Record<string, string | number> {
  return {
    // No timeout of the user's may end a wait or a hold.
    statement_timeout: 0,
    transaction_timeout: 0,
    idle_session_timeout: leaseMs > MAX_SETTING_MS ? 0 : leaseMs,
    // A vanished host is dropped a minute after any lease, and so well after its holder has given up.
    tcp_keepalives_idle: Math.min(30 + Math.ceil(leaseMs / 1000), MAX_KEEPALIVE_SECONDS),
    tcp_keepalives_interval: 10,
    tcp_keepalives_count: 3,
    tcp_user_timeout: Math.min(60_000 + leaseMs, MAX_SETTING_MS),
    // Otherwise a waiter who has died keeps its place until its slice ends. Some systems refuse the setting.
    ...(isLinux && { client_connection_check_interval: 250 }),
    default_transaction_isolation: 'read committed',
    plan_cache_mode: 'force_generic_plan',
  };
}

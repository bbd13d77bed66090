import { isTransient, type LockError, permanentError, transientError } from '../../core/errors.ts';
import type { LockCommand, ServerLock, Session, SessionLabel } from '../../engines/session/index.ts';
import { causeOf } from '../../kit/errors.ts';
import type { Connection } from '../../kit/lazy-client.ts';
import { deadlock } from '../../kit/sql/errors.ts';
import { ignore } from '../../util/errors.ts';
import { hex, type MysqlConnection } from './connection.ts';
import { ERRNO, errnoOf } from './errors.ts';
import { databaseTag, lockName, newMarkerName } from './keys.ts';
import type { Server } from './server.ts';

/** The user variable that names a session's long holds. */
export const LABEL_VARIABLE = 'holdfast_label';
const LONGEST_LABEL = 16_384;
/** The server limits the prepared statements of all its clients together, and each takes memory by its length. */
const MOST_PREPARED = 12;
const LONGEST_PREPARED = 64;

interface SessionSetup {
  readonly connection: MysqlConnection;
  readonly server: Server;
  /** Other connections to the server, for interrupting this one. */
  readonly pool: Connection<MysqlConnection>;
  onLost(cause: unknown): void;
}

export async function startSession(setup: SessionSetup): Promise<Session> {
  const { marker, connectionId } = await takeMarker(setup.connection);
  return new MysqlSession(setup, marker, connectionId);
}

/**
 * Takes a session's marker: a lock with a random name, which it holds until it ends. Throws if the server cannot
 * then tell the marker from a free name, as where `GET_LOCK` is a stub that always succeeds.
 */
export async function takeMarker(
  connection: MysqlConnection,
): Promise<{ marker: string; connectionId: string }> {
  const [marker, unused] = [hex(newMarkerName()), hex(newMarkerName())];
  const calls = [`GET_LOCK(${marker}, 0)`, `IS_USED_LOCK(${marker})`, `IS_USED_LOCK(${unused})`];
  const message = 'the server does not keep the locks of GET_LOCK, so use ?engine=lease';
  const [[granted, holder, nobody] = []] = await connection
    .select(`SELECT ${calls}`)
    .catch((error: unknown) => {
      throw isTransient(error) ? error : permanentError(message, causeOf(error));
    });
  if (Number(granted) !== 1 || !(Number(holder) > 0) || nobody !== null) throw permanentError(message);
  return { marker, connectionId: String(holder) };
}

/**
 * `GET_LOCK` on one connection. Each request that does not block also checks that the session still has its marker.
 * So a proxy that has reconnected or reset the session is found out, even if the connection id is the same again.
 * @see https://dev.mysql.com/doc/refman/8.4/en/locking-functions.html
 */
class MysqlSession implements Session {
  readonly id: string;
  readonly client: MysqlConnection;
  readonly label?: SessionLabel;
  readonly #setup: SessionSetup;
  readonly #tag: string;
  readonly #connectionId: string;
  /** The statements that are prepared, by the shape of their batch. */
  readonly #prepared = new Map<string, string>();
  #unsentLabel: string | undefined;
  /** The statement that is waiting for a lock. */
  #blocked: string | undefined;

  constructor(setup: SessionSetup, marker: string, connectionId: string) {
    const { connection, server } = setup;
    this.id = marker;
    this.client = connection;
    this.#setup = setup;
    this.#tag = databaseTag(server.database);
    this.#connectionId = connectionId;
    if (connection.isBorrowed || server.isBehindProxy) return;
    const set = (text: string): void => {
      this.#unsentLabel = text;
    };
    this.label = { maxLength: LONGEST_LABEL, set };
  }

  apply(commands: readonly LockCommand[]): Promise<boolean[]> {
    return this.#setup.server.isBehindProxy ? this.#applyInColumns(commands) : this.#applyInDigits(commands);
  }

  async wait(lock: ServerLock, waitMs: number): Promise<boolean> {
    const name = hex(lockName(lock, this.#tag));
    // MySQL counts whole seconds, but will cut a statement short to the millisecond.
    this.#blocked = this.#setup.server.isMariadb
      ? `SELECT GET_LOCK(${name}, ${waitMs / 1000}) AS answer`
      : `SELECT /*+ MAX_EXECUTION_TIME(${waitMs}) */ GET_LOCK(${name}, ${Math.ceil(waitMs / 1000)}) AS answer`;
    try {
      const [[answer] = []] = await this.client.select(this.#blocked);
      if (answer !== null) return Number(answer) === 1;
    } catch (error) {
      const errno = errnoOf(error);
      if (errno === ERRNO.userLockDeadlock || errno === ERRNO.deadlock) throw deadlock(error);
      if (errno !== ERRNO.timeLimit && errno !== ERRNO.interrupted) throw error;
    } finally {
      this.#blocked = undefined;
    }
    // It was cut short, perhaps just after the grant.
    await this.apply([{ ...lock, action: 'unlock' }]);
    return false;
  }

  /** After a failover, or through a balancer, the same id may be another client's. So the statement must match too. */
  interrupt(): Promise<void> {
    return this.#setup.pool.use(async (other) => {
      const [isWaiting] = await other.select(
        `SELECT 1 FROM information_schema.PROCESSLIST WHERE ID = ${this.#connectionId} AND INFO = ${hex(this.#blocked ?? '')}`,
      );
      if (isWaiting && this.#blocked) await other.select(`KILL QUERY ${this.#connectionId}`);
    });
  }

  isQueuedBehindUser(): boolean {
    return this.client.isQueuedBehindUser;
  }

  async ping(): Promise<string> {
    const label = this.#unsentLabel;
    if (label !== undefined) await this.client.select(`SET @${LABEL_VARIABLE} = ${hex(label)}`);
    if (label === this.#unsentLabel) this.#unsentLabel = undefined;
    await this.apply([]);
    return this.id;
  }

  close(): Promise<void> {
    // Not awaited, since it may be queued behind a long statement of the user's.
    if (this.client.isBorrowed) this.client.select(`SELECT RELEASE_LOCK(${this.id})`).catch(ignore);
    return this.client.close();
  }

  /** Asks for one column of digits, since describing a column costs the server and the driver more than a lock does. */
  async #applyInDigits(commands: readonly LockCommand[]): Promise<boolean[]> {
    const names = commands.map((command) => lockName(command, this.#tag));
    const prepared = this.#preparedFor(commands);
    const rows = await (prepared
      ? this.client.select(prepared, names)
      : this.client.select(this.#digitsStatement(commands, names.map(hex))));
    // One call that fails makes the whole column NULL.
    const digits = String(rows[0]?.[0] ?? '');
    if (digits.length !== commands.length + 1) throw cutShort();
    if (!digits.endsWith('1')) throw this.#lose();
    return commands.map((_, i) => digits[i] === '1');
  }

  /** The last digit says whether the session is intact. */
  #digitsStatement(commands: readonly LockCommand[], names?: readonly string[]): string {
    const digits = commands.map(({ action }, i) => {
      const name = names?.[i] ?? '?';
      if (action === 'unlock') return `${callFor(action, name)} <=> 1`;
      // The server would grant it again if the user had taken it on this connection.
      if (action === 'try' && this.client.isBorrowed)
        return `IF(IS_FREE_LOCK(${name}), ${callFor(action, name)}, 0)`;
      return callFor(action, name);
    });
    // A primary that a failover has demoted keeps its sessions, and their locks would not exclude the new primary's.
    const check = `IS_USED_LOCK(${this.id}) <=> CONNECTION_ID() AND CONCAT(@@read_only) IN ('0', 'OFF')`;
    return `SELECT CONCAT(${[...digits, check]}) AS answers`;
  }

  /** Preparing saves the server a third of its work. Long batches of mixed actions come in too many shapes for it. */
  #preparedFor(commands: readonly LockCommand[]): string | undefined {
    const { length } = commands;
    const action = commands[0]?.action;
    if (!action || length > LONGEST_PREPARED || this.client.isBorrowed) return undefined;
    if (length > 2 && commands.some((command) => command.action !== action)) return undefined;
    const shape = length === 1 ? action : `${action} ${commands.at(-1)?.action} ${length}`;
    if (!this.#prepared.has(shape) && (length === 1 || this.#prepared.size < MOST_PREPARED))
      this.#prepared.set(shape, this.#digitsStatement(commands));
    return this.#prepared.get(shape);
  }

  #lose(): LockError {
    const loss = transientError('MySQL has become read-only, or a proxy has replaced the session');
    this.#setup.onLost(loss);
    return loss;
  }

  /**
   * Vitess sends a statement to the session with the locks only if each of its columns is a bare call of a lock
   * function. The marker is taken once more and released, which succeeds on its own session or if it is free.
   */
  async #applyInColumns(commands: readonly LockCommand[]): Promise<boolean[]> {
    const check = [callFor('try', this.id), callFor('unlock', this.id), callFor('probe', this.id)];
    const calls = commands.map((command) => callFor(command.action, hex(lockName(command, this.#tag))));
    const [[taken, released, isFree, ...answers] = []] = await this.client.select(
      `SELECT ${[...check, ...calls]}`,
    );
    const hasFailed = commands.some(({ action }, i) => action !== 'unlock' && answers[i] === null);
    if (hasFailed || answers.length !== commands.length) throw cutShort();
    if (`${taken}${released}${isFree}` !== '110') throw this.#lose();
    return answers.map((answer) => Number(answer) === 1);
  }
}

function cutShort(): LockError {
  return transientError('the server cut a lock request short');
}

/** Each call returns 1 or 0. NULL means that it failed, or that there was no such lock to release. */
function callFor(action: LockCommand['action'], name: string): string {
  if (action === 'unlock') return `RELEASE_LOCK(${name})`;
  return action === 'probe' ? `IS_FREE_LOCK(${name})` : `GET_LOCK(${name}, 0)`;
}

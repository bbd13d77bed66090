import type { Place } from '../../core/contracts.ts';
import { permanentError, transientError } from '../../core/errors.ts';
import type { ConnectScope } from '../../kit/connector.ts';
import type { Row, Statement } from '../../kit/sql/dialect.ts';
import { insideTransaction } from '../../kit/sql/errors.ts';
import { formatHost } from '../../kit/url.ts';
import type { RawConnection, Result, Summary } from './driver.ts';
import { classify, ERRNO, errnoOf } from './errors.ts';
import { checkConnection, destroy, isEncrypted, isRunning, sendQuit, setOptions, unref } from './private.ts';

/** A statement of the dialect. By default a write returns the row `LAST_INSERT_ID()`, or none if it changed nothing. */
export interface MysqlStatement extends Statement {
  /** Whether it returns the number of rows that it changed. */
  readonly isCounted?: boolean;
  /** The statements to send in place of `text`. It returns the rows of the queries among them. */
  readonly script?: readonly string[];
}

/** What it takes to ask the server about itself: one of our connections, or a user's client. */
export interface Queryable {
  readonly isBorrowed?: boolean;
  readonly threadId?: number;
  select(text: string): Promise<Row[]>;
}

const STATUS = { inTransaction: 1, autocommit: 2 };
/** These undo whatever the user's configuration does to results. */
const PLAIN = { rowsAsArray: true, nestTables: false, namedPlaceholders: false, typeCast: true };

/** One connection. Text travels as bytes, so that no character set or SQL mode can change it. */
export class MysqlConnection {
  /** Whether it is the user's, and so is neither reconfigured nor closed. */
  readonly isBorrowed: boolean;
  readonly #raw: RawConnection;
  readonly #scope: ConnectScope;
  /** The driver never answers the statements of a connection that it was told to destroy. */
  readonly #pending = new Set<(error: unknown) => void>();
  #lastQuery: unknown;
  #isClosed = false;

  constructor(raw: RawConnection, scope: ConnectScope, isBorrowed = false) {
    this.isBorrowed = isBorrowed;
    this.#raw = raw;
    this.#scope = scope;
    raw.on('error', this.#lose);
    raw.on('end', this.#lose);
    scope.onClose(() => this.close());
    checkConnection(raw);
    if (isBorrowed) return;
    unref(raw);
    setOptions(raw, PLAIN);
  }

  /** The id in the greeting. A proxy sends one of its own. */
  get threadId(): number {
    return Number(this.#raw.threadId);
  }

  get place(): Pick<Place, 'server' | 'tls'> {
    const { config } = this.#raw;
    return { server: config.socketPath ?? formatHost(config), tls: isEncrypted(this.#raw) };
  }

  /** Whether the user's statement is with the server, and ours still in the driver's queue. */
  get isQueuedBehindUser(): boolean {
    return this.isBorrowed && !isRunning(this.#raw, this.#lastQuery);
  }

  /** Runs a statement of the dialect, which commits by itself. */
  async run(statement: MysqlStatement): Promise<readonly Row[]> {
    if (statement.script) return this.script(statement.script);
    if (this.isBorrowed && isInTransaction((await this.#send({ text: 'DO 0' })) as Summary))
      throw insideTransaction();
    try {
      const result = await this.#send(statement);
      if (Array.isArray(result)) return result as Row[];
      // The user's BEGIN can slip in after the check. Like a lost reply, it leaves the outcome open.
      if (this.isBorrowed && isInTransaction(result))
        throw transientError('a transaction began around the write');
      if (statement.isCounted) return [[result.affectedRows]];
      return result.affectedRows > 0 ? [[result.insertId]] : [];
    } catch (error) {
      if (errnoOf(error) === ERRNO.duplicateKey) return [];
      throw error;
    }
  }

  /** Sends statements in one packet, and returns the rows of all the queries among them. */
  async script(statements: readonly string[]): Promise<Row[]> {
    if (statements.length === 0) return [];
    try {
      const answer = await this.#send({ text: statements.join(';\n') });
      const results = statements.length === 1 ? [answer] : (answer as Result[]);
      if (results.length !== statements.length)
        throw permanentError(
          'a proxy ran only part of a multi-statement request: let it pass them, or connect directly',
        );
      return results.flatMap((result) => (Array.isArray(result) ? (result as Row[]) : []));
    } catch (error) {
      // The server stops at the statement that fails, and leaves the transaction open.
      await this.#send({ text: 'ROLLBACK' }).catch(this.#lose);
      throw error;
    }
  }

  /** Runs a statement that changes no table. With `values` it is prepared, and kept for the next time. */
  select(text: string, values?: readonly string[]): Promise<Row[]> {
    return this.#send(values ? { text, values } : { text }) as Promise<Row[]>;
  }

  async close(): Promise<void> {
    if (this.#isClosed) return;
    this.#isClosed = true;
    if (this.isBorrowed) {
      this.#raw.removeListener('error', this.#lose);
      this.#raw.removeListener('end', this.#lose);
      return;
    }
    if (this.#pending.size === 0) sendQuit(this.#raw);
    destroy(this.#raw);
    for (const reject of this.#pending) reject(transientError('the connection to MySQL was closed'));
  }

  readonly #lose = (error?: unknown): void => {
    if (!this.#isClosed) this.#scope.lost(transientError('the connection to MySQL ended', error));
  };

  #send({ text, values }: Statement): Promise<Result> {
    return new Promise((resolve, reject) => {
      if (this.#isClosed && !this.isBorrowed) throw transientError('the connection to MySQL was closed');
      const options = this.isBorrowed ? { ...PLAIN, sql: text, typeCast } : text;
      const settle = (error: unknown, result: Result): void => {
        this.#pending.delete(reject);
        if (error) reject(classify(error));
        else resolve(result);
        if ((error as { fatal?: boolean } | null)?.fatal) this.#lose(error);
      };
      this.#pending.add(reject);
      if (values) this.#raw.execute(options, values.map(toParameter), settle);
      else this.#lastQuery = this.#raw.query(options, settle);
    });
  }
}

/** Returns a literal for the bytes of `text`. It needs no escaping, whatever the SQL mode. */
export function hex(text: string): string {
  return `X'${Buffer.from(text).toString('hex')}'`;
}

function isInTransaction({ serverStatus }: Summary): boolean {
  return (serverStatus & (STATUS.inTransaction | STATUS.autocommit)) !== STATUS.autocommit;
}

function toParameter(value: string | number | null): unknown {
  return typeof value === 'string' ? Buffer.from(value) : value;
}

/** Only a function overrides a function of the user's. */
function typeCast(_field: unknown, byDefault: () => unknown): unknown {
  return byDefault();
}

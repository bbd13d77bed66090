import { transientError } from '../../core/errors.ts';
import type { Row, Statement } from '../../kit/sql/dialect.ts';
import { insideTransaction } from '../../kit/sql/errors.ts';
import { ignore } from '../../util/errors.ts';
import type { Link } from '../shared/link.ts';
import { ERRNO, errnoOf, type RawConnection, type Summary, toLockError } from './driver.ts';

const STATUS = { inTransaction: 1, autocommit: 2 };
const MOST_DEADLOCKS = 10;
/** These undo whatever the user's configuration does to results. */
const PLAIN = { rowsAsArray: true, nestTables: false, namedPlaceholders: false, typeCast: true };

/** One connection. Text travels as bytes, so that no character set or SQL mode can change it. */
export class MysqlLink implements Link {
  /** Whether it is the user's, and so is neither reconfigured nor closed. */
  readonly isLent: boolean;
  readonly #raw: RawConnection;
  readonly #onLost: (cause: unknown) => void;
  /** The driver never answers the statements of a connection that it was told to destroy. */
  readonly #pending = new Set<(error: unknown) => void>();
  #lastQuery: unknown;
  #isClosed = false;

  constructor(raw: RawConnection, isLent: boolean, onLost: (cause: unknown) => void) {
    this.isLent = isLent;
    this.#raw = raw;
    this.#onLost = onLost;
    raw.on('error', this.#lose);
    raw.on('end', this.#lose);
    if (isLent) return;
    raw.stream.unref?.();
    // Once for the connection, since options on a statement nearly double the driver's work.
    Object.assign(raw.config, PLAIN);
  }

  /** The id that the server gave when the connection opened. */
  get threadId(): number {
    return Number(this.#raw.threadId);
  }

  /** Whether the user's statement is with the server, and ours still in the driver's queue. */
  get isOccupied(): boolean {
    return this.isLent && this.#raw._command !== this.#lastQuery;
  }

  /** Runs a statement of the dialect. A write gives the row `LAST_INSERT_ID()`, or none if it changed nothing. */
  async run(statement: Statement): Promise<readonly Row[]> {
    if (this.isLent) await this.#refuseTransaction();
    for (let deadlocks = 0; ; deadlocks++) {
      try {
        const result = await this.#send(statement);
        if (Array.isArray(result)) return result;
        // The user's BEGIN can slip in after the check. Like a lost reply, it leaves the outcome open.
        if (this.isLent && isInTransaction(result))
          throw transientError('a transaction began around the write');
        return result.affectedRows > 0 ? [[result.insertId]] : [];
      } catch (error) {
        if (errnoOf(error) === ERRNO.duplicateKey) return [];
        // Inserts that waited for one deleted row deadlock with each other, and the victim has changed nothing.
        if (errnoOf(error) !== ERRNO.deadlock || deadlocks === MOST_DEADLOCKS) throw error;
      }
    }
  }

  /** Runs a statement that touches no table. With `values` it is prepared, and kept for the next time. */
  select(statement: Statement): Promise<Row[]> {
    return this.#send(statement) as Promise<Row[]>;
  }

  async close(): Promise<void> {
    if (this.#isClosed) return;
    this.#isClosed = true;
    const raw = this.#raw;
    if (this.isLent) {
      raw.removeListener('error', this.#lose);
      raw.removeListener('end', this.#lose);
      return;
    }
    // Without a goodbye the server logs an aborted connection.
    if (this.#pending.size === 0) (raw._realEnd ?? raw.end).call(raw, ignore);
    raw.destroy();
    raw.stream.destroySoon?.();
    for (const reject of this.#pending) reject(transientError('the connection to MySQL was closed'));
  }

  readonly #lose = (error?: unknown): void => {
    if (!this.#isClosed) this.#onLost(transientError('the connection to MySQL ended', error));
  };

  #send({ text, values }: Statement): Promise<unknown[][] | Summary> {
    return new Promise((resolve, reject) => {
      const options = this.isLent ? { ...PLAIN, sql: text, typeCast } : text;
      const settle = (error: unknown, result: unknown[][] | Summary): void => {
        this.#pending.delete(reject);
        if (error) reject(toLockError(error));
        else resolve(result);
        if ((error as { fatal?: boolean } | null)?.fatal) this.#lose(error);
      };
      this.#pending.add(reject);
      if (values) this.#raw.execute(options, values.map(toParameter), settle);
      else this.#lastQuery = this.#raw.query(options, settle);
    });
  }

  async #refuseTransaction(): Promise<void> {
    if (!isInTransaction((await this.#send({ text: 'DO 0' })) as Summary)) return;
    throw insideTransaction();
  }
}

/** Bytes as a literal. */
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

import { type LockError, transientError } from '../../core/errors.ts';
import type { Row, Statement } from '../../kit/sql/dialect.ts';
import { ignore } from '../../util/errors.ts';
import type { Link } from '../shared/link.ts';
import { detailOf, ERROR, type RawConnection, toLockError } from './driver.ts';

/** A connection as one of the drivers gives it. */
export interface Wire {
  readonly raw: RawConnection;
  /** Binds the values to `@p0`, `@p1` and so on, sets no time limit, and gives the rows of every result. */
  query(statement: Statement): Promise<Row[]>;
  close?(): Promise<unknown>;
}

/** One connection, which is never replaced: its locks would not come along. */
export class SqlserverLink implements Link {
  readonly #wire: Wire;
  readonly #onLost: (cause: unknown) => void;
  #ended: LockError | undefined;

  constructor(wire: Wire, onLost: (cause: unknown) => void) {
    this.#wire = wire;
    this.#onLost = onLost;
    wire.raw.on('error', this.#lose);
    wire.raw.on('end', this.#lose);
    wire.raw.socket?.unref();
  }

  async run(statement: Statement): Promise<Row[]> {
    this.#checkOpen();
    const rows = await this.#wire.query(statement).catch((error: unknown) => {
      if (detailOf(error, 'number') === ERROR.duplicateKey) return [];
      this.#checkOpen();
      throw toLockError(error);
    });
    // `mssql` may have answered from a new connection.
    this.#checkOpen();
    return rows;
  }

  /** Has the running statement fail with `ECANCEL`, which hides whatever it had done. */
  cancel(): void {
    this.#wire.raw.cancel();
  }

  async close(): Promise<void> {
    this.#ended ??= transientError('the connection to SQL Server was closed');
    this.#wire.raw.close();
    await this.#wire.close?.().catch(ignore);
  }

  #checkOpen(): void {
    if (this.#wire.raw.closed) this.#lose();
    if (this.#ended) throw this.#ended;
  }

  readonly #lose = (error?: unknown): void => {
    if (this.#ended) return;
    this.#ended = transientError('the connection to SQL Server ended', error);
    this.#onLost(this.#ended);
  };
}

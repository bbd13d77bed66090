import { type LockError, transientError } from '../../core/errors.ts';
import type { ConnectScope } from '../../kit/connector.ts';
import type { Row, Statement } from '../../kit/sql/dialect.ts';
import { ignore } from '../../util/errors.ts';
import type { RawConnection } from './driver.ts';
import { classify, detailOf, ERROR } from './errors.ts';
import { checkConnection, isClosed, unrefConnection } from './private.ts';

/** A connection of `tedious`, and the way to use it through the library that opened it. */
export interface DriverConnection {
  readonly raw: RawConnection;
  /** Absent where the library does not tell. */
  readonly isEncrypted?: boolean;
  /** Binds the values to `@p0`, `@p1` and so on, sets no time limit, and returns the rows of every result. */
  query(statement: Statement): Promise<Row[]>;
  close?(): Promise<unknown>;
}

/** One connection. It never reconnects, since its locks would not come along. */
export class SqlserverConnection {
  readonly #driver: DriverConnection;
  readonly #scope: ConnectScope;
  #ended: LockError | undefined;

  constructor(driver: DriverConnection, scope: ConnectScope) {
    this.#driver = driver;
    this.#scope = scope;
    driver.raw.on('error', this.#lose);
    driver.raw.on('end', this.#lose);
    scope.onClose(() => this.close());
    this.#checkOpen();
    checkConnection(driver.raw);
    unrefConnection(driver.raw);
  }

  get isEncrypted(): boolean | undefined {
    return this.#driver.isEncrypted;
  }

  /** An insert whose key is taken returns no row. */
  async run(statement: Statement): Promise<Row[]> {
    this.#checkOpen();
    const rows = await this.#driver.query(statement).catch((error: unknown) => {
      if (detailOf(error, 'number') === ERROR.duplicateKey) return [];
      this.#checkOpen();
      throw classify(error);
    });
    // `mssql` may have answered from a new connection.
    this.#checkOpen();
    return rows;
  }

  /** Makes the running statement fail with `ECANCEL`, which hides whatever it had done. */
  cancel(): void {
    this.#driver.raw.cancel();
  }

  async close(): Promise<void> {
    this.#ended ??= transientError('the connection to SQL Server was closed');
    this.#driver.raw.close();
    await this.#driver.close?.().catch(ignore);
  }

  #checkOpen(): void {
    if (isClosed(this.#driver.raw)) this.#lose();
    if (this.#ended) throw this.#ended;
  }

  readonly #lose = (error?: unknown): void => {
    if (this.#ended) return;
    this.#ended = transientError('the connection to SQL Server ended', error);
    this.#scope.lost(this.#ended);
  };
}

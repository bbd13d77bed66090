import type { ConnectScope } from '../../kit/connector.ts';
import type { Row, Statement } from '../../kit/sql/dialect.ts';
import { insideTransaction } from '../../kit/sql/errors.ts';
import { ignore } from '../../util/errors.ts';
import type { Driver, RawConnection } from './driver.ts';
import { classify, errorNumberOf, hasEndedConnection, ORA } from './errors.ts';
import { type Socket, socketOf } from './private.ts';

/** A statement with named binds. What it puts in `:answer` is its row. */
export interface OracleStatement extends Statement {
  readonly binds?: Readonly<Record<string, string | number | Uint8Array | null>>;
  readonly hasAnswer?: boolean;
}

/** Whose a connection is: one that holdfast opened, one from the user's pool, or the user's own. */
export type Ownership = 'ours' | 'pooled' | 'user';

/** SQL takes no longer `RAW`. */
const LONGEST_RAW = 2000;
const TRANSACTION_ID: OracleStatement = {
  text: 'BEGIN :answer := DBMS_TRANSACTION.LOCAL_TRANSACTION_ID; END;',
  hasAnswer: true,
};

/** One connection. The driver reports its loss only when it is next used. */
export class OracleConnection {
  readonly #driver: Driver;
  readonly #raw: RawConnection;
  readonly #ownership: Ownership;
  readonly #scope: ConnectScope;
  readonly #socket: Socket | undefined;
  #isBusy = false;

  constructor(driver: Driver, raw: RawConnection, ownership: Ownership, scope: ConnectScope) {
    this.#driver = driver;
    this.#raw = raw;
    this.#ownership = ownership;
    this.#scope = scope;
    scope.onClose(() => this.close());
    this.#socket = ownership === 'user' ? undefined : socketOf(driver, raw);
    if (ownership === 'ours') this.#socket?.unref();
  }

  /** Runs a statement of the dialect, and commits. An insert whose key is taken returns no row. */
  async run(statement: OracleStatement): Promise<readonly Row[]> {
    if (this.#ownership === 'user') {
      // Before 6.3 the driver does not know, and the commit would take the user's work with it.
      if (this.#raw.transactionInProgress ?? (await this.ask(TRANSACTION_ID))[0]) throw insideTransaction();
    }
    return this.#execute(statement, true).catch((error: unknown) => {
      if (errorNumberOf(error) === ORA.duplicateKey) return [];
      throw error;
    });
  }

  /** Returns a statement's first row, and leaves any transaction alone. */
  async ask(statement: OracleStatement): Promise<Row> {
    return (await this.#execute(statement, false))[0] ?? [];
  }

  /** Makes the running statement fail with ORA-01013, which hides whatever it had done. */
  break(): Promise<void> {
    return this.#raw.break();
  }

  /** A connection that may still have locks is ended, even if it came from the user's pool. */
  async close(mayHaveLocks = false): Promise<void> {
    if (this.#ownership === 'user') return;
    // The driver closes only after the running statement, which a silent server would never end.
    const isStuck = this.#isBusy && this.#ownership === 'ours';
    if (isStuck) await this.break().catch(ignore);
    if (isStuck || mayHaveLocks) this.#socket?.destroy();
    await this.#raw.close({ drop: mayHaveLocks }).catch(ignore);
  }

  async #execute(
    { text, binds = {}, hasAnswer }: OracleStatement,
    autoCommit: boolean,
  ): Promise<readonly Row[]> {
    const { BIND_OUT, OUT_FORMAT_ARRAY, DB_TYPE_BLOB, DB_TYPE_RAW } = this.#driver;
    const values: Record<string, unknown> = { ...(hasAnswer && { answer: { dir: BIND_OUT } }) };
    for (const [name, val] of Object.entries(binds))
      values[name] =
        val instanceof Uint8Array && val.length > LONGEST_RAW ? { val, type: DB_TYPE_BLOB } : val;
    // These override whatever the user has set for the whole driver. With `fetchAsString`, bytes would come as hex.
    const options = {
      autoCommit,
      outFormat: OUT_FORMAT_ARRAY,
      maxRows: 0,
      fetchTypeHandler: ({ dbType }: { dbType: unknown }) =>
        dbType === DB_TYPE_BLOB || dbType === DB_TYPE_RAW ? { type: DB_TYPE_RAW } : undefined,
    };
    this.#isBusy = true;
    try {
      const { rows, outBinds } = await this.#raw.execute(text, values, options);
      // A block returns one value, and `RETURNING` one for each row.
      return rows ?? [outBinds?.answer ?? []].flat().map((answer) => [answer]);
    } catch (error) {
      if (hasEndedConnection(error)) this.#scope.lost(classify(error));
      throw classify(error);
    } finally {
      this.#isBusy = false;
    }
  }
}

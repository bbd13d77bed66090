import type { Row, Statement } from '../../kit/sql/dialect.ts';
import { insideTransaction } from '../../kit/sql/errors.ts';
import { ignore } from '../../util/errors.ts';
import type { Link } from '../shared/link.ts';
import {
  type Driver,
  errorNumberOf,
  hasEndedConnection,
  ORA,
  type RawConnection,
  toLockError,
} from './driver.ts';

/** A statement with named binds. What it puts in `:answer` is its row. */
export interface OracleStatement extends Statement {
  readonly binds?: Readonly<Record<string, string | number | Uint8Array | null>>;
  readonly hasAnswer?: boolean;
}

/** Whose a connection is: one that we opened, one borrowed from the user's pool, or the user's own. */
export type Tenure = 'ours' | 'borrowed' | 'lent';

/** SQL takes no longer `RAW`. */
const LONGEST_RAW = 2000;

/** One connection. The driver tells of its loss only when it is next used. */
export class OracleLink implements Link {
  readonly #driver: Driver;
  readonly #raw: RawConnection;
  readonly #tenure: Tenure;
  readonly #onLost: (cause: unknown) => void;
  #isBusy = false;

  constructor(driver: Driver, raw: RawConnection, tenure: Tenure, onLost: (cause: unknown) => void) {
    this.#driver = driver;
    this.#raw = raw;
    this.#tenure = tenure;
    this.#onLost = onLost;
    if (tenure === 'ours') raw._impl?.nscon?.ntAdapter?.stream?.unref();
  }

  /** Runs a statement of the dialect, and commits. */
  async run(statement: OracleStatement): Promise<readonly Row[]> {
    if (this.#tenure === 'lent' && this.#raw.transactionInProgress) throw insideTransaction();
    return this.#execute(statement, true).catch((error: unknown) => {
      if (errorNumberOf(error) === ORA.duplicateKey) return [];
      throw error;
    });
  }

  /** Gives a statement's first row, and leaves any transaction alone. */
  async ask(statement: OracleStatement): Promise<Row> {
    return (await this.#execute(statement, false))[0] ?? [];
  }

  /** Has the running statement fail with ORA-01013, which hides whatever it had done. */
  break(): Promise<void> {
    return this.#raw.break();
  }

  /** A connection that may still have locks is ended, even if it came from the user's pool. */
  async close(mayHaveLocks = false): Promise<void> {
    if (this.#tenure === 'lent') return;
    // The driver closes only after the running statement, which a silent server would never end.
    const isStuck = this.#isBusy && this.#tenure === 'ours';
    if (isStuck) await this.break().catch(ignore);
    // In thin mode the driver ignores `drop`.
    if (isStuck || mayHaveLocks) this.#raw._impl?.nscon?.ntAdapter?.stream?.destroy();
    await this.#raw.close({ drop: mayHaveLocks }).catch(ignore);
  }

  async #execute(
    { text, binds = {}, hasAnswer }: OracleStatement,
    autoCommit: boolean,
  ): Promise<readonly Row[]> {
    const { BIND_OUT, OUT_FORMAT_ARRAY, DB_TYPE_BLOB, BUFFER } = this.#driver;
    const values: Record<string, unknown> = { ...(hasAnswer && { answer: { dir: BIND_OUT } }) };
    for (const [name, val] of Object.entries(binds))
      values[name] =
        val instanceof Uint8Array && val.length > LONGEST_RAW ? { val, type: DB_TYPE_BLOB } : val;
    // These override whatever the user has set for the whole driver.
    const options = {
      autoCommit,
      outFormat: OUT_FORMAT_ARRAY,
      maxRows: 0,
      fetchTypeHandler: ({ dbType }: { dbType: unknown }) =>
        dbType === DB_TYPE_BLOB ? { type: BUFFER } : undefined,
    };
    this.#isBusy = true;
    try {
      const { rows, outBinds } = await this.#raw.execute(text, values, options);
      // A block gives a value, and `RETURNING` one for each row.
      return rows ?? [outBinds?.answer ?? []].flat().map((answer) => [answer]);
    } catch (error) {
      if (hasEndedConnection(error)) this.#onLost(toLockError(error));
      throw toLockError(error);
    } finally {
      this.#isBusy = false;
    }
  }
}

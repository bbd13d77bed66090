import { isOutage, LockError, refusal } from '../../core/errors.ts';
import type { Row, SqlDatabase, SqlDialect, Statement } from './sql-dialect.ts';
import { type SqlSettings, showTable } from './sql-options.ts';

/** The row that counts tokens. No record's key is like it, since theirs have dots. */
export const TOKEN_ID = 'token';

/** The table of records, which is made when a statement finds it missing. */
export class SqlTable {
  readonly database: SqlDatabase;
  readonly dialect: SqlDialect;
  readonly #settings: SqlSettings;
  #creating: Promise<void> | undefined;

  constructor(database: SqlDatabase, dialect: SqlDialect, settings: SqlSettings) {
    this.database = database;
    this.dialect = dialect;
    this.#settings = settings;
  }

  async run(statement: Statement): Promise<readonly Row[]> {
    try {
      return await this.database.run(statement);
    } catch (error) {
      if (!this.#isMissing(error)) throw error;
      if (!this.#settings.createSchema) throw this.#missing('createSchema is off');
    }
    this.#creating ??= this.create().finally(() => {
      this.#creating = undefined;
    });
    await this.#creating;
    return this.database.run(statement);
  }

  async exists(): Promise<boolean> {
    try {
      await this.database.run(this.dialect.read(TOKEN_ID));
      return true;
    } catch (error) {
      if (this.#isMissing(error)) return false;
      throw error;
    }
  }

  /** Servers have many ways to fail the loser of a race to create, so only the outcome is judged. */
  async create(): Promise<void> {
    let failure: unknown;
    for (const text of this.dialect.create) {
      await this.database.run({ text }).catch((error: unknown) => {
        failure = error;
      });
    }
    if (failure === undefined || (await this.exists())) return;
    throw isOutage(failure) ? failure : this.#missing('could not be made', causeOf(failure));
  }

  #isMissing(error: unknown): boolean {
    return this.database.isMissingTable(causeOf(error));
  }

  #missing(why: string, cause?: unknown): LockError {
    const remedy = 'have an administrator run `holdfast init`, or the script from `holdfast schema`';
    return refusal(`the table ${showTable(this.#settings.table)} is missing and ${why} (${remedy})`, cause);
  }
}

function causeOf(error: unknown): unknown {
  return (error instanceof LockError && error.cause) || error;
}

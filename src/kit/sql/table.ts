import { isTransient, LockError, permanentError } from '../../core/errors.ts';
import type { Row, SqlDatabase, SqlDialect, Statement, TableDefinition } from './dialect.ts';
import { type SqlSettings, showTable, type TableName } from './options.ts';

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
      if (!this.#settings.createSchema) throw missing(this.#settings.table, 'createSchema is off');
    }
    this.#creating ??= this.create().finally(() => {
      this.#creating = undefined;
    });
    await this.#creating;
    return this.database.run(statement);
  }

  /** Whether this table is there, or `other` if that is given. */
  async exists(other?: TableDefinition): Promise<boolean> {
    const probe = other
      ? { text: `SELECT id FROM ${other.quoted} WHERE 1 = 0` }
      : this.dialect.read(TOKEN_ID);
    try {
      await this.database.run(probe);
      return true;
    } catch (error) {
      if (this.#isMissing(error)) return false;
      throw error;
    }
  }

  /** Servers have many ways to fail the loser of a race to create, so only the outcome is judged. */
  async create(other?: TableDefinition): Promise<void> {
    let failure: unknown;
    for (const text of other ? [other.create] : this.dialect.create) {
      await this.database.run({ text }).catch((error: unknown) => {
        failure = error;
      });
    }
    if (failure === undefined || (await this.exists(other))) return;
    const name = other?.name ?? this.#settings.table;
    throw isTransient(failure) ? failure : missing(name, 'could not be made', causeOf(failure));
  }

  #isMissing(error: unknown): boolean {
    return this.database.isMissingTable(causeOf(error));
  }
}

function missing(name: TableName, why: string, cause?: unknown): LockError {
  const remedy = 'have an administrator run `holdfast init`, or the script from `holdfast schema`';
  return permanentError(`the table ${showTable(name)} is missing and ${why} (${remedy})`, cause);
}

function causeOf(error: unknown): unknown {
  return (error instanceof LockError && error.cause) || error;
}

import { isTransient } from '../../core/errors.ts';
import { causeOf } from '../errors.ts';
import { missingTable, type TableOnNeed, withTable } from './create.ts';
import type { Row, SqlDatabase, SqlDialect, Statement, TableDefinition } from './dialect.ts';
import type { SqlSettings } from './options.ts';

/** The row that counts tokens. No record's key is like it, since theirs have dots. */
export const TOKEN_ID = 'token';
/** Each rollback means that another client's statement succeeded, so a repeat needs no pause. */
const MOST_ROLLBACKS = 100;

/** The table of records, which is created when a statement finds it missing. */
export class SqlTable {
  readonly database: SqlDatabase;
  readonly dialect: SqlDialect;
  readonly #onNeed: TableOnNeed;
  #creating: Promise<void> | undefined;

  constructor(database: SqlDatabase, dialect: SqlDialect, { table, createSchema }: SqlSettings) {
    this.database = database;
    this.dialect = dialect;
    this.#onNeed = {
      name: table,
      createSchema,
      isMissing: (error) => database.isMissingTable(causeOf(error)),
      create: () => {
        this.#creating ??= this.create().finally(() => {
          this.#creating = undefined;
        });
        return this.#creating;
      },
    };
  }

  run(statement: Statement): Promise<readonly Row[]> {
    return withTable(this.#onNeed, () => runToCommit(this.database, statement));
  }

  /** Whether this table exists, or `other` if that is given. */
  async exists(other?: TableDefinition): Promise<boolean> {
    const probe = other
      ? { text: `SELECT id FROM ${other.quoted} WHERE 1 = 0` }
      : this.dialect.read(TOKEN_ID);
    try {
      await this.database.run(probe);
      return true;
    } catch (error) {
      if (this.#onNeed.isMissing(error)) return false;
      throw error;
    }
  }

  /** Servers fail the loser of a race to create in many ways, so a failure counts only if the table is still missing. */
  async create(other?: TableDefinition): Promise<void> {
    let failure: unknown;
    for (const text of other ? [other.create] : this.dialect.create) {
      await this.database.run({ text }).catch((error: unknown) => {
        failure = error;
      });
    }
    if (failure === undefined || (await this.exists(other))) return;
    const { name } = other ?? this.#onNeed;
    throw isTransient(failure) ? failure : missingTable(name, 'could not be made', causeOf(failure));
  }
}

/** Runs a statement, and repeats it while the server rolls it back for losing a race. */
export async function runToCommit(database: SqlDatabase, statement: Statement): Promise<readonly Row[]> {
  for (let rollbacks = 0; ; rollbacks++) {
    try {
      return await database.run(statement);
    } catch (error) {
      if (rollbacks === MOST_ROLLBACKS || !database.isRolledBack?.(causeOf(error))) throw error;
    }
  }
}

import { isTransient } from '../../core/errors.ts';
import { lazy } from '../../util/lazy.ts';
import { causeOf } from '../errors.ts';
import { missingTable, withTable } from './create.ts';
import type { ResolvedTable, Row, SqlDatabase, SqlDialect, Statement, TableDefinition } from './dialect.ts';
import type { SqlConfig } from './options.ts';
import type { IsInUse } from './other-engine.ts';

/** The row that counts tokens. No record's key is like it, since theirs have dots. */
export const TOKEN_ID = 'token';
/** Each rollback means that another client's statement succeeded, so a repeat needs no pause. */
const MOST_ROLLBACKS = 100;

/** What a back end says about its table. */
export interface TableSource {
  /** From `readConfig`, with `SQL_SETTINGS` among the settings. */
  readonly config: SqlConfig;
  readonly dialect: SqlDialect;
  /** Where only the server knows the table's schema or the statements that suit it. The default is `dialect`. */
  resolveTable?(database: SqlDatabase): Promise<ResolvedTable>;
  /** Lets `connect` and `doctor` warn that the other engine is in use. */
  readonly isInUse?: IsInUse;
}

/** The table of records, which is created when a statement finds it missing. */
export class SqlTable {
  readonly database: SqlDatabase;
  /** Settles the table's name and statements, once. */
  readonly resolve: () => Promise<ResolvedTable>;
  readonly #createSchema: boolean;
  #resolved: ResolvedTable | undefined;
  #creating: Promise<void> | undefined;

  constructor(database: SqlDatabase, { dialect, resolveTable, config: { settings } }: TableSource) {
    this.database = database;
    this.resolve = lazy(async () => resolveTable?.(database) ?? { name: settings.table, dialect });
    this.#createSchema = settings.createSchema;
  }

  async run(build: (dialect: SqlDialect) => Statement): Promise<readonly Row[]> {
    this.#resolved ??= await this.resolve();
    const { name, dialect } = this.#resolved;
    const statement = build(dialect);
    return await withTable(
      { name, createSchema: this.#createSchema, isMissing: this.#isMissing, create: this.#createOnce },
      () => runToCommit(this.database, statement),
    );
  }

  /** Whether this table exists, or `other` if that is given. */
  async exists(other?: TableDefinition): Promise<boolean> {
    const { dialect } = await this.resolve();
    try {
      await this.database.run(
        other ? { text: `SELECT id FROM ${other.quoted} WHERE 1 = 0` } : dialect.read(TOKEN_ID),
      );
      return true;
    } catch (error) {
      if (this.#isMissing(error)) return false;
      throw error;
    }
  }

  /** Servers fail the loser of a race to create in many ways, so a failure counts only if the table is still missing. */
  async create(other?: TableDefinition): Promise<void> {
    const { name, dialect } = await this.resolve();
    let failure: unknown;
    for (const text of other ? [other.create] : (dialect.createChecked ?? dialect.create)) {
      await this.database.run({ text }).catch((error: unknown) => {
        failure = error;
      });
    }
    if (failure === undefined || (await this.exists(other))) return;
    throw isTransient(failure)
      ? failure
      : missingTable(other?.name ?? name, 'could not be made', causeOf(failure));
  }

  readonly #isMissing = (error: unknown): boolean => this.database.isMissingTable(causeOf(error));

  readonly #createOnce = (): Promise<void> => {
    this.#creating ??= this.create().finally(() => {
      this.#creating = undefined;
    });
    return this.#creating;
  };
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

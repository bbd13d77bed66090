import { type LockError, permanentError } from '../../core/errors.ts';
import { causeOf } from '../errors.ts';
import { showTable, type TableName } from './options.ts';

/** A table that is created when a statement finds it missing. */
export interface TableOnNeed {
  readonly name: TableName;
  readonly createSchema: boolean;
  isMissing(error: unknown): boolean;
  /** Must succeed if another client has just created the table. */
  create(): Promise<unknown>;
}

/** Runs `work`. If its table is missing, creates the table and runs it again. */
export async function withTable<T>(table: TableOnNeed, work: () => Promise<T>): Promise<T> {
  try {
    return await work();
  } catch (error) {
    if (!table.isMissing(error)) throw error;
    if (!table.createSchema) throw missingTable(table.name, 'createSchema is off', causeOf(error));
  }
  await table.create();
  return work();
}

export function missingTable(name: TableName, why: string, cause?: unknown): LockError {
  const remedy = 'have an administrator run `holdfast init`, or the script from `holdfast schema`';
  return permanentError(`the table ${showTable(name)} is missing and ${why} (${remedy})`, cause);
}

import type { Context } from '../../core/contracts.ts';
import { type LockError, permanentError } from '../../core/errors.ts';
import type { SqlAccess } from '../../kit/sql/backend.ts';
import type { Statement } from '../../kit/sql/dialect.ts';
import { DEFAULT_TABLE, quoteTable, showTable } from '../../kit/sql/options.ts';
import { runToCommit } from '../../kit/sql/table.ts';
import type { Records } from '../format.ts';

/** Another library's table of locks. */
interface ForeignTable extends Pick<Records, 'ready' | 'close'> {
  /** Quoted. */
  readonly name: string;
  /** Whether the statement changed or found a row. */
  hits(text: string, ...values: NonNullable<Statement['values']>): Promise<boolean>;
}

/** Opens the table that the user named, or else the library's default. `marks` are the dialect's quotes. */
export function foreignTable(
  access: SqlAccess,
  context: Context,
  fallback: string,
  marks: string,
): ForeignTable {
  const isNamed = access.table.schema !== undefined || access.table.name !== DEFAULT_TABLE;
  const table = isNamed ? access.table : { schema: undefined, name: fallback };
  const name = quoteTable(table, marks);
  const database = access.openDatabase(context);

  function explain(error: LockError): never {
    if (!database.isMissingTable(error.cause)) throw error;
    const remedy = 'let the other library make it, or name the one it uses with table=';
    throw permanentError(`the table ${showTable(table)} is missing (${remedy})`, error.cause);
  }

  const hits: ForeignTable['hits'] = (text, ...values) =>
    runToCommit(database, { text, values }).then((rows) => rows.length > 0, explain);
  return { name, hits, ready: () => hits(`SELECT 1 FROM ${name} LIMIT 0`), close: () => database.close() };
}

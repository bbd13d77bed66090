import { invalid, LockError } from '../../core/errors.ts';
import { checkOptions } from '../../core/options.ts';
import { checkIdentifier, quoteIdentifier, quoteTable } from '../../kit/sql/options.ts';
import { Database, toDatabase } from '../../transaction/database.ts';
import { checkUnmarked, readUnmarkedTable } from '../../transaction/options.ts';
import { quote } from '../../util/text.ts';
import type { RowId, RowSource, RowState } from './types.ts';

/** Where `tableRows` finds its rows. Names are quoted in SQL, so they are case-sensitive. */
export interface TableOptions {
  /** `name` or `schema.name`. It is also the prefix of the rows' locks, so all workers must spell it alike. */
  table: string;
  /** A unique, indexed column of integers, text, UUIDs or bytes. Default: `id`. */
  idColumn?: string;
  /** Default: `state`. */
  stateColumn?: string;
  /** What the state column holds for each state. Default: the state's own name. */
  states?: { [State in RowState]?: string | number };
  /** Only the rows that meet this SQL condition, with `?` for each of `values`. Never build it from users' text. */
  where?: string;
  values?: readonly unknown[];
  /** Only the rows with a greater id. */
  after?: RowId;
}

/** What to append to a `WHERE` clause, and its parameters. */
interface Filter {
  readonly sql: string;
  readonly values: readonly unknown[];
}

const NO_FILTER: Filter = { sql: '', values: [] };
const STATES = { unprocessed: 'unprocessed', working: 'working', processed: 'processed', failed: 'failed' };
/** SQLite would take a misspelt name in double quotes for a string. */
const QUOTES: Record<string, string> = { postgres: '""', mysql: '``', sqlite: '``' };

/**
 * Returns a table on PostgreSQL, MySQL or SQLite as a source for `consume`. The handler receives every column.
 *
 * @param db A pool or connection of pg or mysql2, or an instance of Knex, Sequelize, Kysely, Drizzle, TypeORM or
 * Prisma.
 */
export function tableRows<Row = Record<string, unknown>>(db: object, options: TableOptions): RowSource<Row> {
  const database = outsideTransactions(toDatabase(db));
  const marks = QUOTES[database.dialect];
  if (!marks)
    throw new LockError(
      'UNSUPPORTED',
      'tableRows needs PostgreSQL, MySQL or SQLite: give consume your own next and mark',
    );
  if (database.client.kind === 'transaction')
    throw invalid('tableRows needs a pool, not a transaction: other workers must see each mark at once');
  const given = checkOptions(options, [
    'table',
    'idColumn',
    'stateColumn',
    'states',
    'where',
    'values',
    'after',
  ]);
  if (given.table === undefined) throw invalid('give the table to consume');
  const column = (name: string, option: string): string =>
    quoteIdentifier(checkUnmarked(checkIdentifier(name, option), option), marks);
  const table = quoteTable(readUnmarkedTable(given.table), marks);
  const id = column(given.idColumn ?? 'id', 'idColumn');
  const state = column(given.stateColumn ?? 'state', 'stateColumn');
  const states = readStates(given.states);
  const unfinished = [states.unprocessed, states.working];
  const filter = readFilter(given);
  const start = checkStart(given.after);

  return {
    name: given.table,
    async next({ after = start, limit }) {
      const [past, bound] = after === undefined ? ['', []] : [` AND ${id} > ?`, [after]];
      const text = `SELECT ${id} FROM ${table} WHERE ${state} IN (?, ?)${filter.sql}${past} ORDER BY ${id} LIMIT ${Number(limit)}`;
      const rows = await database.rows(text, [...unfinished, ...filter.values, ...bound]);
      return rows.map((row) => Object.values(row)[0] as RowId);
    },
    async mark(rowId, to) {
      // A row may have stopped matching since it was listed. Once it is being handled, it is marked whatever it holds.
      const { sql, values } = to === 'working' ? filter : NO_FILTER;
      const update = `UPDATE ${table} SET ${state} = ? WHERE ${id} = ? AND ${state} IN (?, ?)${sql}`;
      await database.rows(update, [states[to], rowId, ...unfinished, ...values]);
      if (to !== 'working') return undefined;
      const select = `SELECT * FROM ${table} WHERE ${id} = ? AND ${state} = ?`;
      return (await database.rows(select, [rowId, states.working]))[0] as Row;
    },
  };
}

/** On SQLite the application has one connection, and a rollback of its own must not undo a mark. */
function outsideTransactions(database: Database): Database {
  const { client, dialect } = database;
  return dialect === 'sqlite' && client.queryAlone
    ? new Database({ ...client, query: client.queryAlone })
    : database;
}

function readFilter({ where, values = [] }: Partial<TableOptions>): Filter {
  if (where !== undefined && (typeof where !== 'string' || where.trim() === ''))
    throw invalid(`where must be a SQL condition, not ${quote(where)}`);
  if (!Array.isArray(values)) throw invalid(`values must be an array, not ${quote(values)}`);
  const marks = (where ?? '').split('?').length - 1;
  if (marks !== values.length)
    throw invalid(`where has ${marks} question marks, but there are ${values.length} values`);
  // The line break ends a trailing comment.
  return where === undefined ? NO_FILTER : { sql: ` AND (${where}\n)`, values: [...values] };
}

function checkStart(after: RowId | undefined): RowId | undefined {
  const isId = typeof after === 'string' || typeof after === 'bigint' || Number.isFinite(after);
  if (after === undefined || isId || ArrayBuffer.isView(after)) return after;
  throw invalid(`after must be a row's id, not ${quote(after)}`);
}

function readStates(given: TableOptions['states']): Record<RowState, string | number> {
  const states = { ...STATES, ...checkOptions(given, Object.keys(STATES)) };
  for (const [name, value] of Object.entries(states)) {
    if (typeof value !== 'string' && !Number.isSafeInteger(value))
      throw invalid(`states.${name} must be a string or an integer, not ${quote(value)}`);
  }
  const unfinished = [states.unprocessed, states.working].map(String);
  if ([states.processed, states.failed].some((value) => unfinished.includes(String(value))))
    throw invalid('the values for processed and failed must differ from those for unprocessed and working');
  return states;
}

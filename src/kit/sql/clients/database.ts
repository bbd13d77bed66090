import { invalid, transientError } from '../../../core/errors.ts';
import type { Clock } from '../../../util/clock.ts';
import { quote } from '../../../util/text.ts';
import type { Classify } from '../../errors.ts';
import { LazyClient } from '../../lazy-client.ts';
import type { Row, Statement } from '../dialect.ts';
import { insideTransaction } from '../errors.ts';
import type { SqlSettings } from '../options.ts';
import type { Client } from './client.ts';
import { columnsOf, rowsOf, withServerCode } from './results.ts';

/** Throws unless a client whose connections are out of our reach can serve these settings. */
export function checkSettings(db: Client, { engine, table }: SqlSettings, canPin = false): void {
  if (engine === 'session' && !canPin) {
    throw invalid(
      `${db.library} cannot set a connection aside for session locks: add engine: 'lease' in every process that shares these locks, or give a url`,
    );
  }
  const name = `${table.schema ?? ''}${table.name}`;
  if (/[?$@]/.test(name))
    throw invalid(`${db.library} could take the ?, $ or @ in table for a placeholder: ${quote(table.name)}`);
}

/**
 * Sends statements through a user's client, outside its transactions and within the kit's time limit. Here a
 * statement has a `?` for each value.
 */
export class ClientStatements {
  readonly #db: LazyClient<Client>;

  /** `check` runs before the first statement, and throws if the server is unfit for locks. */
  constructor(db: Client, clock: Clock, classify: Classify, check?: () => Promise<void>) {
    const connect = async (): Promise<Client> => {
      await check?.();
      return db;
    };
    this.#db = new LazyClient({ connect, classify }, clock);
  }

  /** Returns the statement's rows. */
  run(statement: Statement): Promise<Row[]> {
    return this.use((db) => select(db, statement));
  }

  use<T>(request: (db: Client) => Promise<T>): Promise<T> {
    return this.#db.use(async (db) => {
      if (await db.isInTransaction?.()) throw insideTransaction();
      const result = await request(db);
      // The user's BEGIN can slip in after the check. Like a lost reply, it leaves the outcome open.
      if (await db.isInTransaction?.()) throw transientError('a transaction began around the statement');
      return result;
    });
  }

  close(): Promise<void> {
    return this.#db.close();
  }
}

/** Returns the rows of a statement, by position. Rejects with an error that has the server's code. */
export async function select(db: Client, statement: Statement): Promise<Row[]> {
  return rowsOf(await send(db, statement, false)).map(columnsOf);
}

/** Returns the library's own result. `isCounted` asks for the number of changed rows in place of rows. */
export async function send(
  db: Client,
  { text, values = [] }: Statement,
  isCounted: boolean,
): Promise<unknown> {
  try {
    return await (db.queryAlone ?? db.query)(text, [...values], isCounted);
  } catch (error) {
    throw withServerCode(error);
  }
}

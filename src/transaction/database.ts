import { invalid, LockError, permanentError } from '../core/errors.ts';
import { adapt, SUPPORTED_CLIENTS } from '../kit/sql/clients/adapters.ts';
import { type Client, type DialectName, dialectNamed } from '../kit/sql/clients/client.ts';
import { columnsOf, driverError, rowsOf } from '../kit/sql/clients/results.ts';
import { notATransaction, type SqlTransaction } from '../kit/sql/transaction.ts';
import { quote } from '../util/text.ts';

type Row = Record<string, unknown>;

/** A client of the user's, with its results and errors in one form. */
export class Database implements SqlTransaction {
  readonly client: Client;
  readonly dialect: DialectName;

  constructor(client: Client) {
    const dialect = dialectNamed(client.server);
    if (!dialect) {
      const supported = 'PostgreSQL, MySQL, MariaDB, SQL Server, Oracle or SQLite';
      throw new LockError('UNSUPPORTED', `this needs ${supported}, not ${quote(client.server)}`);
    }
    this.client = client;
    this.dialect = dialect;
  }

  get kind(): Client['kind'] {
    return this.client.kind;
  }

  async connection(): Promise<unknown> {
    return this.client.connection?.();
  }

  async rows(text: string, values: unknown[] = []): Promise<Row[]> {
    try {
      return rowsOf(await this.client.query(text, values));
    } catch (error) {
      throw permanentError('the database refused a statement', driverError(error));
    }
  }

  async first(text: string, values?: unknown[]): Promise<unknown[]> {
    const [row = {}] = await this.rows(text, values);
    return columnsOf(row);
  }
}

export function toDatabase(db: unknown): Database {
  const client = adapt(db);
  if (!client) throw invalid(`expected ${SUPPORTED_CLIENTS}, not ${quote(db)}`);
  return new Database(client);
}

export function toTransaction(tx: unknown): Database {
  const client = adapt(tx);
  if (!client) throw notATransaction(quote(tx));
  if (client.kind === 'pool') throw notATransaction('a pool');
  return new Database(client);
}

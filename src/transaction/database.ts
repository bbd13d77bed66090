import { invalid, LockError, permanentError } from '../core/errors.ts';
import { type Client, type DialectName, dialectNamed } from '../kit/sql/clients/client.ts';
import { mssql, mysql2, oracledb, pg } from '../kit/sql/clients/drivers.ts';
import { drizzle, knex, kysely, prisma, sequelize, typeorm } from '../kit/sql/clients/orms.ts';
import { notATransaction, type SqlTransaction } from '../kit/sql/transaction.ts';
import { quote } from '../util/text.ts';

const ADAPTERS = [knex, sequelize, kysely, drizzle, typeorm, prisma, pg, mysql2, mssql, oracledb];

const DATABASES =
  'a pool or connection of pg, mysql2, mssql or oracledb, or an instance of Knex, Sequelize, Kysely, Drizzle, TypeORM or Prisma';

type Row = Record<string, unknown>;

/** A client of the user's, with its results and errors in one form. */
export class Database implements SqlTransaction {
  readonly client: Client;
  readonly dialect: DialectName;

  constructor(client: Client) {
    const dialect = dialectNamed(client.server);
    if (!dialect) {
      const supported = 'PostgreSQL, MySQL, MariaDB, SQL Server or Oracle';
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
  if (!client) throw invalid(`expected ${DATABASES}, not ${quote(db)}`);
  return new Database(client);
}

export function toTransaction(tx: unknown): Database {
  const client = adapt(tx);
  if (!client) throw notATransaction(quote(tx));
  if (client.kind === 'pool') throw notATransaction('a pool');
  return new Database(client);
}

function adapt(candidate: unknown): Client | undefined {
  // A Knex instance is a function.
  if ((typeof candidate !== 'object' && typeof candidate !== 'function') || candidate === null)
    return undefined;
  for (const adapter of ADAPTERS) {
    const client = adapter(candidate);
    if (client) return client;
  }
  return undefined;
}

/** Undoes mysql2's `nestTables`, which groups columns in objects, and `typeCast: false`, which leaves them as bytes. */
function columnsOf(row: object): unknown[] {
  return Object.values(row).flatMap((value) => {
    if (value instanceof Uint8Array) return new TextDecoder().decode(value);
    const isGroup =
      typeof value === 'object' &&
      value !== null &&
      [Object.prototype, null].includes(Object.getPrototypeOf(value));
    return isGroup ? columnsOf(value) : [value];
  });
}

/** Libraries return `{ rows }`, `{ recordset }`, `[rows, metadata]` or the rows themselves. */
function rowsOf(result: unknown): Row[] {
  if (Array.isArray(result)) return Array.isArray(result[0]) ? result[0] : result;
  const { rows, recordset } = (result ?? {}) as { rows?: Row[]; recordset?: Row[] };
  return rows ?? recordset ?? [];
}

/** Removes the wrappers of Sequelize, TypeORM and Drizzle. */
function driverError(error: unknown): unknown {
  const { original, driverError, cause } = (error ?? {}) as Record<string, unknown>;
  return original ?? driverError ?? cause ?? error;
}

// The table, through a client that does not show its connections. Such a client may send each statement on another
// connection, and may not report `LAST_INSERT_ID`. So a write returns only whether it was applied.

import type { Finding, Place } from '../../core/contracts.ts';
import { permanentError } from '../../core/errors.ts';
import { causeOf } from '../../kit/errors.ts';
import type { Client } from '../../kit/sql/clients/client.ts';
import { ClientStatements, select, send } from '../../kit/sql/clients/database.ts';
import { countOf } from '../../kit/sql/clients/results.ts';
import type { Row, SqlDatabase, SqlDialect } from '../../kit/sql/dialect.ts';
import { quoteTable, type TableName } from '../../kit/sql/options.ts';
import type { Clock } from '../../util/clock.ts';
import { isInUse } from './admin.ts';
import { hex, type MysqlStatement, type Queryable } from './connection.ts';
import { mysqlDialect, NOW_MICROS } from './dialect.ts';
import { classify, ERRNO, errnoOf } from './errors.ts';
import { checkServer, describeServer, findHazards, type MysqlSettings } from './server.ts';

const PLACE = "SELECT CONCAT(@@hostname, ':', @@port) AS server, DATABASE() AS db";
const LOST_RACE = 'HOLDFAST_LOST_RACE';

interface ClientStatement extends MysqlStatement {
  /** Takes the place of `text`, for work that needs several statements. */
  readonly steps?: (db: Client) => Promise<Row[]>;
}

/** The usual statements, but with tokens drawn by a read and a conditional write. */
export function clientDialect(name: TableName): SqlDialect {
  const table = quoteTable(name, '``');
  async function draw(db: Client, id: string, count: number): Promise<Row[]> {
    const [[micros, last] = []] = await select(db, {
      text: `SELECT ${NOW_MICROS} AS micros, token FROM (SELECT 1) AS always LEFT JOIN ${table} ON id = ${hex(id)}`,
    });
    const token = Math.max(Number(micros), Number(last)) + count;
    const text =
      last === null
        ? `INSERT INTO ${table} (id, version, body, written_at, token) VALUES (${hex(id)}, '', '', 0, ${token})`
        : `UPDATE ${table} SET token = ${token} WHERE id = ${hex(id)} AND token = ${Number(last)}`;
    if ((await write(db, text)) > 0) return [[token]];
    throw Object.assign(new Error('another client drew tokens first'), { code: LOST_RACE });
  }
  return {
    ...mysqlDialect(name, false),
    drawTokens: (id, count): ClientStatement => ({ text: '', steps: (db) => draw(db, id, count) }),
  };
}

export class MysqlClientDatabase implements SqlDatabase {
  readonly #statements: ClientStatements;
  readonly #table: TableName;
  readonly #queryable: Queryable;

  constructor(db: Client, table: TableName, clock: Clock) {
    this.#table = table;
    this.#queryable = {
      select: (text) => select(db, { text }).catch((error: unknown) => Promise.reject(classify(error))),
    };
    this.#statements = new ClientStatements(db, clock, classify, () => this.#check());
  }

  run({ steps, isCounted, ...statement }: ClientStatement): Promise<Row[]> {
    const text = withLiterals(statement);
    return this.#statements.use(async (db) => {
      if (steps) return steps(db);
      if (text.startsWith('SELECT')) return select(db, { text });
      const count = await write(db, text);
      if (isCounted) return [[count]];
      return count > 0 ? [[]] : [];
    });
  }

  isMissingTable(cause: unknown): boolean {
    const isSchemaMissing = this.#table.schema !== undefined && errnoOf(cause) === ERRNO.unknownDatabase;
    return isSchemaMissing || errnoOf(cause) === ERRNO.unknownTable;
  }

  isRolledBack(cause: unknown): boolean {
    return errnoOf(cause) === ERRNO.deadlock || causeOf(cause).code === LOST_RACE;
  }

  isInUse(engine: MysqlSettings['engine']): Promise<boolean> {
    return this.#statements.use(() => isInUse(this.#queryable, engine, this.#table));
  }

  async locate(): Promise<Omit<Place, 'engine'>> {
    const [[server, database] = []] = await this.run({ text: PLACE });
    return { server: String(server), database: database === null ? undefined : String(database) };
  }

  diagnose(): Promise<Finding[]> {
    return this.#statements.use(async () => findHazards(await describeServer(this.#queryable)));
  }

  close(): Promise<void> {
    return this.#statements.close();
  }

  async #check(): Promise<void> {
    checkServer(await describeServer(this.#queryable));
    const [[autocommit] = []] = await this.#queryable.select('SELECT @@autocommit + 0 AS autocommit');
    if (Number(autocommit) !== 1)
      throw permanentError(
        "db's connections have autocommit off, so leases would not be committed: give a url",
      );
  }
}

/** Returns the number of changed rows. An insert whose key is taken changes none. */
async function write(db: Client, text: string): Promise<number> {
  try {
    const count = countOf(await send(db, { text }, true));
    if (count !== undefined) return count;
  } catch (error) {
    if (errnoOf(error) === ERRNO.duplicateKey) return 0;
    throw error;
  }
  throw permanentError(`${db.library} did not say how many rows a statement changed: give a url`);
}

/** Text travels as bytes, so that neither the client's character set nor its way of escaping can change it. */
function withLiterals({ text, values }: MysqlStatement): string {
  if (!values) return text;
  const literals = values.map((value) => (typeof value === 'string' ? hex(value) : String(value)));
  return text.replaceAll('?', () => literals.shift() as string);
}

import type { Place } from '../../core/contracts.ts';
import type { Client } from '../../kit/sql/clients/client.ts';
import { ClientStatements } from '../../kit/sql/clients/database.ts';
import type { Row, SqlDatabase, Statement } from '../../kit/sql/dialect.ts';
import type { Clock } from '../../util/clock.ts';
import { literal } from './dialect.ts';
import { onPrimary } from './driver.ts';
import { isMissingTable, isRolledBack, toLockError } from './errors.ts';

const PLACE = `SELECT host(inet_server_addr()) || ':' || inet_server_port() AS server,
  current_database()::text AS database, current_schema()::text AS schema`;

/** The table, through a client that does not show its connections. It cannot listen, so waiters poll. */
export class PostgresClientDatabase implements SqlDatabase {
  readonly isMissingTable = isMissingTable;
  readonly isRolledBack = isRolledBack;
  readonly #statements: ClientStatements;
  readonly #schema: string | undefined;

  constructor(db: Client, schema: string | undefined, clock: Clock) {
    this.#statements = new ClientStatements(db, clock, toLockError);
    this.#schema = schema;
  }

  async run(statement: Statement): Promise<Row[]> {
    const rows = await this.#statements.run(withLiterals(statement));
    return rows.map((row) => row.map(toText));
  }

  async locate(): Promise<Omit<Place, 'engine'>> {
    const [row = []] = await this.run({ text: PLACE });
    const [server, database, schema] = row.map((value) => (value === null ? undefined : String(value)));
    return { server, database, schema: this.#schema ?? schema };
  }

  close(): Promise<void> {
    return this.#statements.close();
  }
}

/** Returns a value as the server wrote it, before the client parsed it. */
export function toText(value: unknown): string | null {
  if (typeof value === 'boolean') return value ? 't' : 'f';
  return value === null || value === undefined ? null : String(value);
}

/**
 * Clients disagree on how to bind values. postgres.js also takes a second round trip for them, and can hang there
 * behind a transaction pooler. A `?` is escaped because clients take it for a placeholder, even inside quotes.
 */
export function withLiterals({ text, values }: Statement): Statement {
  const toLiteral = (_: string, place: string): string => {
    const value = values?.[Number(place) - 1];
    return typeof value === 'string' ? literal(value).replaceAll('?', '\\077') : String(value);
  };
  return { text: onPrimary(values ? text.replace(/\$(\d+)/g, toLiteral) : text) };
}

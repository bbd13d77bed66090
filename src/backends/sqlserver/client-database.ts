import type { Place } from '../../core/contracts.ts';
import type { Client } from '../../kit/sql/clients/client.ts';
import { ClientStatements } from '../../kit/sql/clients/database.ts';
import type { Row, SqlDatabase, Statement } from '../../kit/sql/dialect.ts';
import type { Clock } from '../../util/clock.ts';
import { DEFAULT_SCHEMA, DESCRIBE } from './dialect.ts';
import { classify, detailOf, ERROR } from './errors.ts';

/** The table, through a client that does not show its connections. */
export class SqlserverClientDatabase implements SqlDatabase {
  readonly #statements: ClientStatements;
  readonly #schema: string;

  constructor(db: Client, schema: string | undefined, clock: Clock) {
    this.#statements = new ClientStatements(db, clock, classify);
    this.#schema = schema ?? DEFAULT_SCHEMA;
  }

  /** An insert whose key is taken returns no row. */
  run(statement: Statement): Promise<Row[]> {
    return this.#statements.run(withQuestionMarks(statement)).catch((error: unknown) => {
      if (detailOf(error, 'number') === ERROR.duplicateKey) return [];
      throw error;
    });
  }

  isMissingTable(cause: unknown): boolean {
    return detailOf(cause, 'number') === ERROR.unknownTable;
  }

  async locate(): Promise<Omit<Place, 'engine'>> {
    const [[, , server, database] = []] = await this.run({ text: DESCRIBE });
    return { server: String(server), database: String(database), schema: this.#schema };
  }

  close(): Promise<void> {
    return this.#statements.close();
  }
}

function withQuestionMarks({ text, values }: Statement): Statement {
  if (!values) return { text };
  return {
    text: text.replace(/@p\d+/g, '?'),
    values: [...text.matchAll(/@p(\d+)/g)].map(([, index]) => values[Number(index)] ?? null),
  };
}

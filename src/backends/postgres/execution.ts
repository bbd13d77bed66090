import type { Statement } from '../../kit/sql/dialect.ts';
import type { PgClient, PgWire, TextRow } from './driver.ts';

/**
 * Runs a statement that is already prepared as `name`. An ordinary query has the server describe its columns each
 * time and builds a result from them, which costs more than the lock does.
 */
export function execute(client: PgClient, name: string, statement: Statement): Promise<{ rows: TextRow[] }> {
  return new Promise((resolve, reject) => {
    client.query(
      new Execution(name, statement, (error, result) => (result ? resolve(result) : reject(error))),
    );
  });
}

/** A custom query, in the form that `pg` takes. */
class Execution {
  /** Tracing libraries wrap this, as they do an ordinary query's. */
  callback: (error: unknown, result?: { rows: TextRow[] }) => void;
  readonly text: string;
  readonly #statement: string;
  readonly #values: (string | null)[];
  readonly #rows: TextRow[] = [];

  constructor(name: string, { text, values = [] }: Statement, callback: Execution['callback']) {
    this.callback = callback;
    this.text = text;
    this.#statement = name;
    this.#values = values.map((value) => (value === null ? null : String(value)));
  }

  submit(wire: PgWire): void {
    wire.stream.cork?.();
    wire.bind({ statement: this.#statement, values: this.#values });
    wire.execute();
    wire.sync();
    wire.stream.uncork?.();
  }

  handleDataRow({ fields }: { fields: TextRow }): void {
    this.#rows.push(fields);
  }

  handleCommandComplete(): void {}

  handleError(error: unknown): void {
    this.callback(error);
  }

  handleReadyForQuery(): void {
    this.callback(null, { rows: this.#rows });
  }
}

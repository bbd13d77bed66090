import type { Classify } from '../../kit/errors.ts';
import type { Statement } from '../../kit/sql/dialect.ts';
import { ignore } from '../../util/errors.ts';
import { type PgClient, type TextRow, toQuery } from './driver.ts';
import { runPrepared, takesCustomQueries } from './private.ts';
import type { Server } from './server.ts';

/** One connection of our own. It never keeps the process alive, and rejects only with a `LockError`. */
export class PostgresConnection {
  readonly client: PgClient;
  readonly server: Server;
  onNotification: (channel: string, payload: string) => void = ignore;

  readonly #classify: Classify;
  /** By the statement's text. */
  readonly #prepared = new Map<string, { readonly name: string; hasRun: boolean }>();

  constructor(client: PgClient, server: Server, classify: Classify) {
    this.client = client;
    this.server = server;
    this.#classify = classify;
    client.on('notification', ({ channel, payload = '' }) => this.onNotification(channel, payload));
  }

  async run(statement: Statement): Promise<TextRow[]> {
    try {
      return (await this.#query(statement)).rows;
    } catch (error) {
      throw this.#classify(error);
    }
  }

  /** Changes, for the whole session, those of the settings that this version of the server has. */
  async configure(settings: Readonly<Record<string, string | number>>): Promise<void> {
    await this.run({
      text: `SELECT set_config(name, value, false) FROM json_each_text($1) AS wanted (name, value)
             WHERE current_setting(name, true) IS NOT NULL`,
      values: [JSON.stringify(settings)],
    });
  }

  /** A statement with `values` is prepared once, unless a pooler could send it to another server process. */
  #query(statement: Statement): Promise<{ rows: TextRow[] }> {
    const { client } = this;
    const { text, values } = statement;
    if (!values || !this.server.keepsSession) return client.query(toQuery(statement));
    const prepared = this.#prepared.get(text) ?? { name: `holdfast_${this.#prepared.size}`, hasRun: false };
    if (prepared.hasRun && takesCustomQueries(client)) return runPrepared(client, prepared.name, statement);
    this.#prepared.set(text, prepared);
    return client.query(toQuery(statement, prepared.name)).then((result) => {
      prepared.hasRun = true;
      return result;
    });
  }
}

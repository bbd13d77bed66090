import { invalid, LockError, permanentError } from '../../core/errors.ts';
import { REQUEST_TIMEOUT_MS } from '../../core/retry.ts';
import { loadDriver } from '../../kit/driver.ts';
import type { TableDefinition } from '../../kit/sql/dialect.ts';
import type { SqlTransaction, Storage } from '../../kit/sql/transaction.ts';
import { formatUrl, parseUrl, takeParams } from '../../kit/url.ts';
import { type Cancel, Clock } from '../../util/clock.ts';
import { ignore, messageOf } from '../../util/errors.ts';

export const ER = {
  noSuchTable: 1146,
  deadlock: 1213,
  cannotPrepare: 1295,
  noSuchSavepoint: 1305,
  tableNewerThanSnapshot: 1412,
  statementTimeout: 1969,
  queryTimeout: 3024,
} as const;

export function errnoOf(error: unknown): number | undefined {
  const cause = error instanceof LockError ? error.cause : error;
  // Prisma keeps the number only in its message.
  const errno =
    (cause as { errno?: number } | undefined)?.errno ?? /Code: `(\d+)`/.exec(messageOf(cause))?.[1];
  return errno === undefined ? undefined : Number(errno);
}

interface Connection {
  readonly connection: { stream: { ref?(): void; unref?(): void } };
  query(query: { sql: string; timeout: number }): Promise<[unknown, unknown]>;
  on(event: 'error', listener: () => void): void;
  end(): Promise<void>;
  destroy(): void;
}
interface Driver {
  createConnection(config: object): Promise<Connection>;
}
type Config = Record<string, unknown>;

const LOGIN = `host port socketPath localAddress stream ssl connectTimeout user password password2 password3
  passwordSha1 authPlugins enableCleartextPlugin allowPublicKeyRetrieval serverPublicKey`.split(/\s+/);
const IDLE_MS = 1000;
const SWEEP_EVERY_MS = 1000;
/** Far longer than the step from providing a row to locking it. */
const UNUSED_SECONDS = 30;
const ATTEMPTS = 4;

const sides = new Map<string, Side>();

/** The one side connection of this process to the server that `tx` is on. */
export async function sideOf(tx: SqlTransaction, { url }: Storage, host: string): Promise<Side> {
  const config = url === undefined ? await loginOf(tx) : { uri: driverUrl(url) };
  const key = JSON.stringify([host, config.uri, config.host, config.port, config.socketPath, config.user]);
  const side = sides.get(key) ?? new Side(config, () => sides.delete(key));
  sides.set(key, side);
  return side;
}

function driverUrl(url: string): string | undefined {
  const { rest } = takeParams(parseUrl(url), ['engine', 'table', 'createSchema', 'maxConnections']);
  if (!/^(mysql|mariadb)$/.test(rest.scheme)) throw invalid('expected a mysql:// URL');
  return formatUrl(rest);
}

async function loginOf(tx: SqlTransaction): Promise<Config> {
  const { config } = ((await tx.connection()) ?? {}) as { config?: Config };
  if (!config)
    throw invalid(
      'on MySQL this needs a second connection, and the client does not show how: give the url option',
    );
  return Object.fromEntries(LOGIN.map((option) => [option, config[option]]));
}

/**
 * A connection beside the user's pool, for what their transaction cannot do. DDL would commit it. A row that it
 * inserted could not be shared, and its rollback would deadlock the waiters. Locking a missing row locks a gap,
 * and so other names.
 *
 * Each name has two rows. Transactions lock the `lock` row. The `used` row says when that was last wanted, and
 * is locked only here and briefly, so this connection never waits for a holder.
 */
class Side {
  readonly #config: Config;
  readonly #forget: () => void;
  readonly #sweptAt = new Map<string, number>();
  #connection: Connection | undefined;
  #queue: Promise<unknown> = Promise.resolve();
  #cancelIdle: Cancel | undefined;

  constructor(config: Config, forget: () => void) {
    this.#config = config;
    this.#forget = forget;
  }

  createTable(ddl: string): Promise<unknown> {
    return this.#inTurn(() => this.#run(ddl));
  }

  /** Commits a `lock` row for each id, which no sweep will take in the near future. */
  provideRows(
    { quoted: table, create }: TableDefinition,
    ids: readonly string[],
    mayCreate: boolean,
  ): Promise<unknown> {
    const provide = async (): Promise<void> => {
      await this.#run(`BEGIN;
INSERT INTO ${table} (id, kind, at) VALUES ${ids.map((id) => `('${id}', 'used', UNIX_TIMESTAMP())`)}
  ON DUPLICATE KEY UPDATE at = UNIX_TIMESTAMP();
INSERT INTO ${table} (id, kind) SELECT id, 'lock' FROM ${table} WHERE id IN (${ids.map((id) => `'${id}'`)}) GROUP BY id HAVING COUNT(*) = 1;
COMMIT`);
      await this.#sweep(table);
    };
    return this.#inTurn(() =>
      provide().catch(async (error: unknown) => {
        if (errnoOf(error) !== ER.noSuchTable || !mayCreate) throw error;
        await this.#run(create);
        await provide();
      }),
    );
  }

  async #sweep(table: string): Promise<void> {
    if (performance.now() - (this.#sweptAt.get(table) ?? -Infinity) < SWEEP_EVERY_MS) return;
    this.#sweptAt.set(table, performance.now());
    const isOld = `at < UNIX_TIMESTAMP() - ${UNUSED_SECONDS}`;
    const old = await this.#ids(`SELECT id FROM ${table} WHERE ${isOld}`);
    if (old.length === 0) return;
    await this.#run('BEGIN');
    // Locking reads go by whole keys. A scan would lock other names' rows in passing, and fail a try.
    const claim = (ids: string[], kind: string): string =>
      ids
        .map((id) => `SELECT id FROM ${table} WHERE id = '${id}' AND ${kind} FOR UPDATE SKIP LOCKED;`)
        .join('');
    const unused = await this.#ids(claim(old, `kind = 'used' AND ${isOld}`));
    const free = await this.#ids(claim(unused, "kind = 'lock'"));
    const remove = (id: string): string[] =>
      ['lock', 'used'].map((kind) => `DELETE FROM ${table} WHERE id = '${id}' AND kind = '${kind}';`);
    await this.#run(`${free.flatMap(remove).join('')}COMMIT`);
  }

  async #ids(sql: string): Promise<string[]> {
    const rows = sql === '' ? [] : ((await this.#run(sql)) as { id: string }[] | { id: string }[][]);
    return rows.flat().map(({ id }) => id);
  }

  async #run(sql: string): Promise<unknown> {
    if (!this.#connection) {
      const driver = await loadDriver<Driver>('mysql', 'mysql2/promise');
      this.#connection = await driver.createConnection({ ...this.#config, multipleStatements: true });
      this.#connection.on('error', ignore);
      // Above this level, reads and inserts would lock gaps.
      await this.#run('SET autocommit = 1; SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED');
    }
    this.#connection.connection.stream.ref?.();
    return (await this.#connection.query({ sql, timeout: REQUEST_TIMEOUT_MS }))[0];
  }

  #inTurn(work: () => Promise<unknown>): Promise<unknown> {
    this.#cancelIdle?.();
    const done = this.#queue.then(() => this.#persist(work));
    const queue = done.catch(ignore).then(() => {
      if (this.#queue === queue) this.#rest();
    });
    this.#queue = queue;
    return done;
  }

  /** All the work here is safe to repeat, which gets it past a stale connection and a deadlock with its peers. */
  async #persist(work: () => Promise<unknown>): Promise<unknown> {
    for (let attempt = 1; ; attempt++) {
      const wasOpen = this.#connection !== undefined;
      try {
        return await work();
      } catch (error) {
        this.#connection?.destroy();
        this.#connection = undefined;
        if (attempt < ATTEMPTS && (wasOpen || errnoOf(error) === ER.deadlock)) continue;
        throw error instanceof LockError
          ? error
          : permanentError("could not prepare holdfast's table", error);
      }
    }
  }

  #rest(): void {
    this.#connection?.connection.stream.unref?.();
    this.#cancelIdle = new Clock().after(IDLE_MS, () => {
      this.#forget();
      this.#connection?.end().catch(ignore);
    });
  }
}

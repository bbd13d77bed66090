import { randomBytes } from 'node:crypto';
import { permanentError, transientError } from '../../core/errors.ts';
import type { Change, Snapshot, WriteResult } from '../../core/store.ts';
import type { Inbox, LeaseStore } from '../../engines/lease/index.ts';
import { ignore } from '../../util/errors.ts';
import type { Row } from './dialect.ts';
import { type SqlTable, TOKEN_ID } from './table.ts';

const PAGE_ROWS = 500;
const SWEEP_ROWS = 1000;
/** Sorts after every character of a key. */
const PAST_KEYS = '~';

/** Records as rows of one table, on any SQL server. */
export class SqlStore implements LeaseStore {
  readonly #table: SqlTable;
  /** The callers who will share the next draw, and the first token that it gives them. */
  #nextDraw: { count: number; first: Promise<number> } | undefined;
  #lastDraw: Promise<unknown> = Promise.resolve();

  constructor(table: SqlTable) {
    this.#table = table;
  }

  async ready(): Promise<void> {
    await this.read(TOKEN_ID);
  }

  async read(key: string): Promise<Snapshot> {
    const [row] = await this.#table.run(this.#table.dialect.read(key));
    if (!row) throw transientError('the server did not tell the time');
    return toSnapshot(row);
  }

  async write(
    id: string,
    oldVersion: string | undefined,
    { body, keepMs, message }: Change & { message?: string },
  ): Promise<WriteResult> {
    const table = this.#table;
    const { dialect } = table;
    if (body === undefined) {
      if (oldVersion === undefined) return { applied: !(await this.read(id)).stored };
      return { applied: (await table.run(dialect.delete(id, oldVersion, message))).length > 0 };
    }
    const version = randomBytes(16).toString('base64url');
    const write = { id, version, body, keepMs: keepMs === undefined ? null : Math.ceil(keepMs), message };
    const [row] = await table.run(
      oldVersion === undefined ? dialect.insert(write) : dialect.update(write, oldVersion),
    );
    if (!row) return { applied: false };
    const now = Number(row[0]);
    return { applied: true, current: { stored: { body, version, writtenAt: now }, now } };
  }

  listen(inbox: Inbox): boolean {
    return this.#table.database.listen?.(inbox) ?? false;
  }

  /** Draws on one row commit one at a time, so callers share them. None joins a draw that has been sent. */
  async nextToken(): Promise<number> {
    this.#nextDraw ??= { count: 0, first: this.#lastDraw.then(() => this.#draw()) };
    const { first } = this.#nextDraw;
    const place = this.#nextDraw.count++;
    this.#lastDraw = first.catch(ignore);
    return (await first) + place;
  }

  async *scan(prefix: string): AsyncIterable<Snapshot & { key: string }> {
    const table = this.#table;
    for (let after = prefix; ; ) {
      const rows = await table.run(table.dialect.scan(after, prefix + PAST_KEYS, PAGE_ROWS));
      for (const row of rows) {
        after = String(row[4]);
        if (after !== TOKEN_ID) yield { key: after, ...toSnapshot(row) };
      }
      if (rows.length < PAGE_ROWS) return;
    }
  }

  async sweep(): Promise<void> {
    await this.#table.run(this.#table.dialect.sweep(SWEEP_ROWS));
  }

  close(): Promise<void> {
    return this.#table.database.close();
  }

  async #draw(): Promise<number> {
    const count = this.#nextDraw?.count ?? 1;
    this.#nextDraw = undefined;
    const [row] = await this.#table.run(this.#table.dialect.drawTokens(TOKEN_ID, count));
    const last = Number(row?.[0] ?? Number.NaN);
    if (!Number.isSafeInteger(last))
      throw permanentError(`the token counter is not a safe integer: ${row?.[0]}`);
    return last - count + 1;
  }
}

function toSnapshot([now, version, body, writtenAt]: Row): Snapshot {
  const isAbsent = version === null || version === undefined;
  return {
    stored: isAbsent
      ? undefined
      : { body: String(body), version: String(version), writtenAt: Number(writtenAt) },
    now: Number(now),
  };
}

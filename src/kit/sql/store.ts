import { randomFillSync } from 'node:crypto';
import { isTransient, transientError } from '../../core/errors.ts';
import type { Change, Snapshot, WriteResult } from '../../core/store.ts';
import type { Inbox, LeaseStore } from '../../engines/lease/index.ts';
import { coalesceAll } from '../../util/coalesce.ts';
import { BATCH, batchWrites } from '../store/batch.ts';
import { tokenCounter } from '../token-counter.ts';
import type { ConnectionLimits } from './connections.ts';
import type { Row, RowChange, SqlDialect, Statement } from './dialect.ts';
import { type SqlTable, TOKEN_ID } from './table.ts';

const PAGE_ROWS = 500;
const SWEEP_ROWS = 1000;
/** Sorts after every character of a key. */
const PAST_KEYS = '~';
const VERSION_BYTES = 16;

type BatchDialect = Required<SqlDialect>;
type KeyedChange = RowChange & { readonly key: string };

/** Records as rows of one table, on any SQL server. Requests share a statement where the dialect allows it. */
export class SqlStore implements LeaseStore {
  readonly read: (key: string) => Promise<Snapshot>;
  readonly nextToken: () => Promise<number>;
  readonly #write: (change: KeyedChange) => Promise<WriteResult>;
  readonly #table: SqlTable;
  readonly #canListen: boolean;

  constructor(
    table: SqlTable,
    { readMany, writeMany }: SqlDialect,
    { statements, canListen }: ConnectionLimits,
  ) {
    // Requests that are made while every connection is busy join the next batch. After a timeout their callers may
    // have gone, so they fail too, and the engine retries those that are still wanted.
    const batch = { ...BATCH, maxInFlight: statements, failsQueued: isTransient };
    const writeOne = (change: RowChange) => this.#writeOne(change);
    this.#table = table;
    this.#canListen = canListen;
    this.read = readMany
      ? coalesceAll((ids: string[]) => this.#readMany(ids), batch)
      : (id) => this.#readOne(id);
    this.#write = writeMany
      ? batchWrites<KeyedChange>(writeOne, (changes) => this.#writeMany(changes), {
          ...batch,
          sendsLoneCallsAtOnce: true,
        })
      : writeOne;
    this.nextToken = tokenCounter(async (count) => {
      const [row] = await table.run((dialect) => dialect.drawTokens(TOKEN_ID, count));
      return Number(row?.[0] ?? Number.NaN);
    });
  }

  async ready(): Promise<void> {
    await this.read(TOKEN_ID);
  }

  write(
    id: string,
    oldVersion: string | undefined,
    { body, keepMs, message }: Change & { message?: string },
  ): Promise<WriteResult> {
    if (body !== undefined) {
      const version = newVersion();
      const wholeMs = keepMs === undefined ? null : Math.ceil(keepMs);
      return this.#write({ key: id, id, oldVersion, version, body, keepMs: wholeMs, message });
    }
    if (oldVersion !== undefined) return this.#write({ key: id, id, oldVersion, message });
    return this.read(id).then(({ stored }) => ({ applied: !stored }));
  }

  listen(inbox: Inbox): boolean {
    return this.#canListen && (this.#table.database.listen?.(inbox) ?? false);
  }

  async *scan(prefix: string): AsyncIterable<Snapshot & { key: string }> {
    const table = this.#table;
    for (let after = prefix; ; ) {
      const rows = await table.run((dialect) => dialect.scan(after, prefix + PAST_KEYS, PAGE_ROWS));
      for (const row of rows) {
        after = String(row[4]);
        if (after !== TOKEN_ID) yield { key: after, ...toSnapshot(row) };
      }
      if (rows.length < PAGE_ROWS) return;
    }
  }

  async sweep(): Promise<boolean> {
    const [row] = await this.#table.run((dialect) => dialect.sweep(SWEEP_ROWS));
    return Number(row?.[0]) >= SWEEP_ROWS;
  }

  close(): Promise<void> {
    return this.#table.database.close();
  }

  async #readOne(id: string): Promise<Snapshot> {
    return toSnapshot(firstOf(await this.#table.run((dialect) => dialect.read(id))));
  }

  async #readMany(ids: string[]): Promise<Snapshot[]> {
    if (ids.length === 1) return [await this.#readOne(ids[0] as string)];
    const rows = await this.#table.run((dialect) => (dialect as BatchDialect).readMany([...new Set(ids)]));
    const [now] = firstOf(rows);
    const byId = new Map(rows.map((row) => [String(row[4]), row]));
    return ids.map((id) => toSnapshot(byId.get(id) ?? [now]));
  }

  #writeOne(change: RowChange): Promise<WriteResult> {
    return this.#table
      .run((dialect) => statementFor(dialect, change))
      .then((rows) => toResult(change, rows[0]));
  }

  async #writeMany(changes: readonly RowChange[]): Promise<WriteResult[]> {
    const rows = await this.#table.run((dialect) => (dialect as BatchDialect).writeMany(changes));
    const applied = new Map(rows.map((row) => [String(row[1]), row]));
    return changes.map((change) => toResult(change, applied.get(change.id)));
  }
}

/** Drawn for many versions at once, since each draw is a costly call into OpenSSL. */
const random = { bytes: Buffer.alloc(64 * VERSION_BYTES), left: 0 };

function newVersion(): string {
  if (random.left === 0) random.left = randomFillSync(random.bytes).length;
  random.left -= VERSION_BYTES;
  return random.bytes.toString('base64url', random.left, random.left + VERSION_BYTES);
}

function statementFor(dialect: SqlDialect, change: RowChange): Statement {
  if (change.body === undefined) return dialect.delete(change.id, change.oldVersion, change.message);
  return change.oldVersion === undefined ? dialect.insert(change) : dialect.update(change, change.oldVersion);
}

function firstOf([row]: readonly Row[]): Row {
  if (row) return row;
  throw transientError('the server did not tell the time');
}

function toResult(change: RowChange, row: Row | undefined): WriteResult {
  if (row?.[0] === undefined || change.body === undefined) return { applied: row !== undefined };
  const now = Number(row[0]);
  return {
    applied: true,
    current: { stored: { body: change.body, version: change.version, writtenAt: now }, now },
  };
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

import type { Snapshot, Stored, WriteResult } from '../../core/store.ts';
import type { Delete, Operations, Put } from '../../kit/store/spec.ts';
import type { SqliteTarget } from './settings.ts';
import type { LockTable } from './table.ts';

/** Integers are bigints if the user has told the driver so. */
interface Row {
  readonly id: string;
  readonly body: string;
  readonly version: string;
  readonly written_at: number | bigint;
  readonly keep_ms: number | bigint | null;
}

const COLUMNS = 'id, body, version, written_at, keep_ms';

/** A row for each record. A write holds the database's one write lock, so it can simply read, compare and replace. */
export const rows: Operations<SqliteTarget, LockTable> = {
  get: (table, key) => table.transact('read', () => read(table, key)),
  put: (table, change) => table.transact('write', () => write(table, change)),
  delete: (table, change) => table.transact('write', () => write(table, change)),
  getMany: (table, keys) => table.transact('read', () => keys.map((key) => read(table, key))),
  putMany: (table, changes) => table.transact('write', () => changes.map((change) => write(table, change))),

  list: (table, { prefix, cursor = '', limit }) =>
    table.transact('read', () => {
      // No key has a character as high as `~`.
      const text = `SELECT ${COLUMNS} FROM ${table.name} WHERE id > ? AND id >= ? AND id < ? ORDER BY id LIMIT ${limit}`;
      const found = table.query<Row>(text, cursor, prefix, `${prefix}~`);
      const items = found.map((row) => ({
        key: row.id,
        ...toStored(row),
        keepMs: row.keep_ms === null ? undefined : Number(row.keep_ms),
      }));
      return { items, now: table.now(), cursor: items[limit - 1]?.key };
    }),

  increment: (table, key, amount) =>
    table.transact('write', () => {
      const { stored, now } = read(table, key);
      const sum = Number(stored?.body ?? 0) + amount;
      if (Number.isSafeInteger(sum))
        replace(table, key, { body: `${sum}`, version: `${sum}`, writtenAt: now });
      return sum;
    }),
};

function read(table: LockTable, key: string): Snapshot {
  const [row] = table.query<Row>(`SELECT ${COLUMNS} FROM ${table.name} WHERE id = ?`, key);
  return { stored: row && toStored(row), now: table.now() };
}

function write(table: LockTable, change: Put | Delete): WriteResult {
  const current = read(table, change.key);
  const { now } = current;
  if (current.stored?.version !== change.expected) return { applied: false, current };
  if (change.body === undefined) {
    table.query(`DELETE FROM ${table.name} WHERE id = ?`, change.key);
    return { applied: true, current: { stored: undefined, now } };
  }
  const stored = { body: change.body, version: change.version, writtenAt: now };
  replace(table, change.key, stored, change.keepMs);
  return { applied: true, current: { stored, now } };
}

function replace(table: LockTable, key: string, { body, version, writtenAt }: Stored, keepMs?: number): void {
  const text = `REPLACE INTO ${table.name} (${COLUMNS}) VALUES (?, ?, ?, ?, ?)`;
  table.query(text, key, body, version, writtenAt, keepMs ?? null);
}

function toStored({ body, version, written_at }: Row): Stored {
  return { body, version, writtenAt: Number(written_at) };
}

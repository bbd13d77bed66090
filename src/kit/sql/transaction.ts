// The contract between `holdfast/transaction` and each server's folder.

import { performance } from 'node:perf_hooks';
import { invalid, type LockError } from '../../core/errors.ts';
import type { Resource } from '../../core/names.ts';
import type { TableName } from './options.ts';

export const FENCES_TABLE = 'holdfast_fences';
/** Only MySQL needs it: the other servers have locks of their own that end with a transaction. */
export const TRANSACTION_LOCKS_TABLE = 'holdfast_transaction_locks';

const TRANSACTIONS =
  'a pg or mysql2 connection after BEGIN, an mssql Transaction, an oracledb connection, or a transaction of postgres.js, pg-promise, PGlite, Bun, Knex, Sequelize, Kysely, Drizzle, TypeORM, MikroORM or Prisma';

/** An isolation level. Only SQL Server has `'snapshot'`. Oracle has only read committed and serializable. */
export type Isolation =
  'read uncommitted' | 'read committed' | 'repeatable read' | 'serializable' | 'snapshot';

export type LockOutcome = 'granted' | 'busy' | 'deadlock';

/** The user's transaction, whichever library it belongs to. */
export interface SqlTransaction {
  /** A `connection` may or may not be in a transaction: the dialect has to ask the server. */
  readonly kind: 'pool' | 'connection' | 'transaction';
  /** `text` has a `?` for each value. Rejects with `UNAVAILABLE`, whose `cause` is the driver's error. */
  rows(text: string, values?: unknown[]): Promise<Record<string, unknown>[]>;
  /** Returns the first row by position, since users' settings rename columns. It is empty if there is none. */
  first(text: string, values?: unknown[]): Promise<unknown[]>;
  /** Returns the driver's connection, or `undefined` where the library hides it. */
  connection(): Promise<unknown>;
}

/** Where holdfast's own rows are kept. */
export interface Storage {
  readonly table: TableName;
  readonly createSchema: boolean;
  readonly url: string | undefined;
}

export interface TransactionLock {
  readonly resource: Resource;
  readonly mode: 'shared' | 'exclusive';
}

export interface LockRequest {
  /** Distinct, and in the order in which to take them. */
  readonly locks: readonly TransactionLock[];
  /** Whole milliseconds for all of them together. Zero is a try. */
  readonly waitMs: number;
  readonly storage: Storage;
}

/** One server's statements. `lock` and `raiseFence` throw `notATransaction()` outside a transaction. */
export interface TransactionDialect {
  readonly isolations: readonly Isolation[];
  /** Whether nobody else can write to the database during a transaction, not even to draw a token. */
  readonly blocksAllWriters?: boolean;
  /** The statements that make a new transaction read-only. Absent where the server has no such thing. */
  readOnly?(isolation: Isolation | undefined): string[];
  /** Takes locks that end with `tx`. It may return `busy` early, and then `tx` is usable and its settings unchanged. */
  lock(tx: SqlTransaction, request: LockRequest): Promise<LockOutcome>;
  /** Raises the row `id` to at least `token`, keeps it locked until `tx` ends, and returns its token. */
  raiseFence(tx: SqlTransaction, id: string, token: number, storage: Storage): Promise<unknown>;
}

export function notATransaction(what = 'a connection outside a transaction'): LockError {
  return invalid(`expected an open transaction, not ${what}: give ${TRANSACTIONS}`);
}

/** Takes each lock in what is left of the wait, and stops at the first that is not granted. */
export async function oneByOne(
  { locks, waitMs }: LockRequest,
  take: (lock: TransactionLock, waitMs: number) => Promise<LockOutcome>,
): Promise<LockOutcome> {
  const deadlineMs = performance.now() + waitMs;
  for (const lock of locks) {
    const outcome = await take(lock, Math.max(0, Math.ceil(deadlineMs - performance.now())));
    if (outcome !== 'granted') return outcome;
  }
  return 'granted';
}

import { formatMs } from '../core/duration.ts';
import { invalid, LockError } from '../core/errors.ts';
import { type Name, type Resource, showName, toResource } from '../core/names.ts';
import {
  checkOptions,
  readNamespace,
  readWaitOptions,
  WAIT_OPTIONS,
  type WaitSettings,
} from '../core/options.ts';
import { AGAIN, blocked, type PollResult } from '../core/poll.ts';
import { Wait } from '../core/wait.ts';
import { readChoice } from '../kit/settings.ts';
import { type LockOutcome, TRANSACTION_LOCKS_TABLE } from '../kit/sql/transaction.ts';
import { Clock } from '../util/clock.ts';
import { keepAlive } from '../util/keep-alive.ts';
import { type Serial, serial } from '../util/serial.ts';
import { toTransaction } from './database.ts';
import { DIALECTS } from './dialects.ts';
import { readStorage, STORAGE_OPTIONS } from './options.ts';
import type { TransactionLockOptions } from './types.ts';

const OPTIONS = ['mode', ...WAIT_OPTIONS, ...STORAGE_OPTIONS];
const MOST_NAMES = 1000;
const SHORTEST_SLICE_MS = 100;
/** Under the drivers' default limits on a request. */
const LONGEST_SLICE_MS = 5000;
/** The least time between two attempts, for a server that cannot wait as briefly as it was asked to. */
const POLL_MS = 50;

const queues = new WeakMap<object, Serial>();

/**
 * Takes one lock or several, which end when `tx` commits or rolls back. It waits for ever unless there is a
 * `timeout`. After a timeout or an abort, `tx` is still usable.
 *
 * @param tx An open transaction of pg, mysql2, mssql, oracledb, Knex, Sequelize, Kysely, Drizzle, TypeORM or Prisma.
 */
export async function lockTransaction(
  tx: object,
  names: Name | readonly Name[],
  options?: TransactionLockOptions,
): Promise<void> {
  const timeout = await take(tx, names, options, Infinity);
  if (timeout) throw timeout();
}

/** As `lockTransaction`, but returns `false` if a lock is busy. Does not wait unless there is a `timeout`. */
export async function tryLockTransaction(
  tx: object,
  names: Name | readonly Name[],
  options?: TransactionLockOptions,
): Promise<boolean> {
  return !(await take(tx, names, options, 0));
}

/** Returns nothing if the locks were granted, and otherwise a function that builds the `TIMEOUT` error. */
async function take(
  tx: object,
  names: Name | readonly Name[],
  given: TransactionLockOptions | undefined,
  defaultTimeoutMs: number,
): Promise<(() => LockError) | undefined> {
  const db = toTransaction(tx);
  const options = checkOptions(given, OPTIONS);
  const resources = readNames(names, readNamespace(options.namespace));
  const mode = readChoice(options.mode ?? 'exclusive', 'mode', ['exclusive', 'shared']);
  const storage = readStorage(options, TRANSACTION_LOCKS_TABLE);
  const waiting = readWaitOptions(options, defaultTimeoutMs);

  const outcome = await inSlices(waiting, resources.length > 1, (waitMs) =>
    inTurn(tx, () => DIALECTS[db.dialect].lock(db, { resources, mode, waitMs, storage })),
  );
  if (outcome === 'granted') return undefined;
  const more = resources.length > 1 ? ` and ${resources.length - 1} more` : '';
  const what = `lock ${showName(resources[0].name)}${more}`;
  if (outcome === 'deadlock')
    throw new LockError('DEADLOCK', `waiting for ${what} would never end: roll back and try again`);
  return () => new LockError('TIMEOUT', `timed out after ${formatMs(waiting.timeoutMs)} waiting for ${what}`);
}

/** In the order of their digests, which is the same for every caller and every release. */
function readNames(names: Name | readonly Name[], namespace: string): [Resource, ...Resource[]] {
  const list = [names].flat();
  if (list.length > MOST_NAMES)
    throw invalid(`one call takes at most ${MOST_NAMES} names, not ${list.length}`);
  const resources = list.map((name) => toResource(name, namespace, 'lock'));
  const distinct = new Map(resources.map((resource) => [resource.digest, resource]));
  const [first, ...rest] = [...distinct.values()].sort((a, b) => (a.digest < b.digest ? -1 : 1));
  if (!first) throw invalid('give at least one name to lock');
  return [first, ...rest];
}

/**
 * A statement on the user's connection cannot be cancelled safely, so the wait is made in slices, and the signal is
 * checked between them. The first is a try, which finds a misuse before anything has waited.
 */
async function inSlices(
  { timeoutMs, signal }: WaitSettings,
  isSeveral: boolean,
  attempt: (waitMs: number) => Promise<LockOutcome>,
): Promise<LockOutcome> {
  const wait = new Wait(new Clock(), timeoutMs);
  let isFirst = true;

  async function slice(): Promise<PollResult<LockOutcome>> {
    signal?.throwIfAborted();
    const startMs = wait.elapsedMs;
    const sliceMs = isFirst
      ? 0
      : Math.ceil(Math.min(wait.remainingMs, longestSliceMs(startMs, signal, isSeveral)));
    isFirst = false;
    const outcome = await attempt(sliceMs);
    signal?.throwIfAborted();
    if (outcome !== 'busy' || wait.remainingMs === 0) return outcome;
    const pauseMs = startMs + Math.min(sliceMs, POLL_MS) - wait.elapsedMs;
    return pauseMs > 0 ? blocked(pauseMs) : AGAIN;
  }

  // No error is retried, not even a transient one: only the user can run the transaction again.
  const result = await keepAlive.during(
    wait.poll<LockOutcome | { error: unknown }>(() => slice().catch((error: unknown) => ({ error }))),
  );
  if (typeof result === 'string') return result;
  throw result?.error;
}

/**
 * Slices start short and grow, because a server finds a deadlock only in a long one. A call for several names frees
 * them after each slice, which lets in an `all()` that takes the same names in another order.
 */
function longestSliceMs(waitedMs: number, signal: AbortSignal | undefined, isSeveral: boolean): number {
  const grownMs = signal ? waitedMs / 4 : isSeveral ? waitedMs : Infinity;
  return Math.min(Math.max(SHORTEST_SLICE_MS, grownMs), LONGEST_SLICE_MS);
}

/** Runs one call's statements without those of another call on the same transaction between them. */
export function inTurn<T>(tx: object, work: () => Promise<T>): Promise<T> {
  const run = queues.get(tx) ?? serial();
  queues.set(tx, run);
  return run(work);
}

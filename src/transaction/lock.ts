import { OWN_HOLD_HINT } from '../core/acquire.ts';
import { formatMs } from '../core/duration.ts';
import { LockError } from '../core/errors.ts';
import { showName } from '../core/names.ts';
import { checkOptions, readWaitOptions, WAIT_OPTIONS, type WaitSettings } from '../core/options.ts';
import { AGAIN, blocked, type PollResult } from '../core/poll.ts';
import { Wait } from '../core/wait.ts';
import { type LockOutcome, TRANSACTION_LOCKS_TABLE } from '../kit/sql/transaction.ts';
import { Clock } from '../util/clock.ts';
import { keepAlive } from '../util/keep-alive.ts';
import { type Serial, serial } from '../util/serial.ts';
import { toTransaction } from './database.ts';
import { DIALECTS } from './dialects.ts';
import { readStorage, STORAGE_OPTIONS } from './options.ts';
import { skipOwnHolds } from './own-holds.ts';
import { checkSameDatabase, readWanted, toTargets } from './targets.ts';
import type { Lockable, TransactionLockOptions } from './types.ts';

const OPTIONS = ['mode', ...WAIT_OPTIONS, ...STORAGE_OPTIONS];
const SHORTEST_SLICE_MS = 100;
/** Under the drivers' default limits on a request. */
const LONGEST_SLICE_MS = 5000;
/** The least time between two attempts, for a server that cannot wait as briefly as it was asked to. */
const POLL_MS = 50;

const queues = new WeakMap<object, Serial>();

/**
 * Takes one lock or several, and holds them until `tx` commits or rolls back. It waits for ever unless you pass a
 * `timeout`. After a timeout or an abort, `tx` is still usable.
 *
 * @param tx An open transaction of any supported driver or ORM.
 * @param wanted Names, or `Lock`s with their own namespace, mode and interop keys. A `Lock` that a transaction lock
 * would not exclude, such as a lease, is `UNSUPPORTED`.
 */
export async function lockTransaction(
  tx: object,
  wanted: Lockable,
  options?: TransactionLockOptions,
): Promise<void> {
  const timeout = await take(tx, wanted, options, Infinity);
  if (timeout) throw timeout();
}

/** Like `lockTransaction`, but returns `false` if a lock is busy. Does not wait unless you pass a `timeout`. */
export async function tryLockTransaction(
  tx: object,
  wanted: Lockable,
  options?: TransactionLockOptions,
): Promise<boolean> {
  return !(await take(tx, wanted, options, 0));
}

/** Returns nothing if the locks were granted, and otherwise a function that builds the `TIMEOUT` error. */
async function take(
  tx: object,
  lockable: Lockable,
  given: TransactionLockOptions | undefined,
  defaultTimeoutMs: number,
): Promise<(() => LockError) | undefined> {
  const db = toTransaction(tx);
  const options = checkOptions(given, OPTIONS);
  const wanted = readWanted(lockable);
  const storage = readStorage(options, TRANSACTION_LOCKS_TABLE);
  const waiting = readWaitOptions(
    options,
    Math.min(defaultTimeoutMs, ...wanted.locks.map((lock) => lock.defaultTimeoutMs)),
  );
  const all = await toTargets(db, wanted, options);
  if (wanted.locks.length > 0) await inTurn(tx, () => checkSameDatabase(db, wanted.locks));
  const { targets: locks, isSelfBlocked } = await inTurn(tx, () =>
    skipOwnHolds(tx, db, all, waiting.timeoutMs === 0),
  );
  const [first] = locks;
  waiting.signal?.throwIfAborted();
  if (!first) return undefined;

  const outcome = await inSlices(waiting, locks.length > 1, (waitMs) =>
    inTurn(tx, () => DIALECTS[db.dialect].lock(db, { locks, waitMs, storage })),
  );
  if (outcome === 'granted') return undefined;
  const more = locks.length > 1 ? ` and ${locks.length - 1} more` : '';
  const what = `lock ${showName(first.name)}${more}`;
  if (outcome === 'deadlock')
    throw new LockError('DEADLOCK', `waiting for ${what} would never end: roll back and try again`, {
      lockName: first.name,
    });
  const message = `timed out after ${formatMs(waiting.timeoutMs)} waiting for ${what}${isSelfBlocked ? OWN_HOLD_HINT : ''}`;
  return () => new LockError('TIMEOUT', message, { lockName: first.name });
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

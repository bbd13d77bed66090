import { setTimeout as sleep } from 'node:timers/promises';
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
import { readChoice } from '../kit/settings.ts';
import type { LockOutcome } from '../kit/sql/transaction.ts';
import { TRANSACTION_LOCKS_TABLE } from '../kit/sql/transaction.ts';
import { ignore } from '../util/errors.ts';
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

const lastCalls = new WeakMap<object, Promise<unknown>>();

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

/** As `lockTransaction`, but gives `false` if a lock is busy. Does not wait unless there is a `timeout`. */
export async function tryLockTransaction(
  tx: object,
  names: Name | readonly Name[],
  options?: TransactionLockOptions,
): Promise<boolean> {
  return !(await take(tx, names, options, 0));
}

/** Gives nothing if the locks were granted, and otherwise the maker of the `TIMEOUT` error. */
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
  const patience = readWaitOptions(options, defaultTimeoutMs);

  const outcome = await inSlices(patience, (waitMs) =>
    inTurn(tx, () => DIALECTS[db.dialect].lock(db, { resources, mode, waitMs, storage })),
  );
  if (outcome === 'granted') return undefined;
  const more = resources.length > 1 ? ` and ${resources.length - 1} more` : '';
  const what = `lock ${showName(resources[0].name)}${more}`;
  if (outcome === 'deadlock')
    throw new LockError('DEADLOCK', `waiting for ${what} would never end: roll back and try again`);
  return () =>
    new LockError('TIMEOUT', `timed out after ${formatMs(patience.timeoutMs)} waiting for ${what}`);
}

/** In the order of their digests, which is the same for every caller. */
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
 * A statement on the user's connection cannot be cancelled safely, so a signal is heard between slices of the wait.
 * They start short and grow, because a server finds a deadlock only in a long one. The first is a try, which finds
 * a misuse before anything has waited.
 */
async function inSlices(
  { timeoutMs, signal }: WaitSettings,
  attempt: (waitMs: number) => Promise<LockOutcome>,
): Promise<LockOutcome> {
  const startMs = performance.now();
  const waitedMs = (): number => performance.now() - startMs;
  for (let sliceMs = 0; ; ) {
    signal?.throwIfAborted();
    const earliestNextMs = waitedMs() + Math.min(sliceMs, POLL_MS);
    const outcome = await attempt(sliceMs);
    signal?.throwIfAborted();
    if (outcome !== 'busy' || waitedMs() >= timeoutMs) return outcome;
    if (waitedMs() < earliestNextMs) await sleep(earliestNextMs - waitedMs());
    const patientMs = signal ? Math.max(SHORTEST_SLICE_MS, waitedMs() / 4) : Infinity;
    sliceMs = Math.max(0, Math.ceil(Math.min(patientMs, LONGEST_SLICE_MS, timeoutMs - waitedMs())));
  }
}

/** An attempt is several statements, which those of another call on the same transaction must not come between. */
export function inTurn<T>(tx: object, work: () => Promise<T>): Promise<T> {
  const call = (lastCalls.get(tx) ?? Promise.resolve()).then(work);
  lastCalls.set(tx, call.catch(ignore));
  return call;
}

import type { TransactionLocks } from '../core/contracts.ts';
import { invalid, LockError } from '../core/errors.ts';
import type { NamedLock } from '../core/lock.ts';
import { type Name, showName, toResource } from '../core/names.ts';
import { readAcquireOptions, readNamespace } from '../core/options.ts';
import { readChoice } from '../kit/settings.ts';
import type { TransactionLock } from '../kit/sql/transaction.ts';
import type { Database } from './database.ts';
import type { TransactionLockOptions } from './types.ts';

const MOST_NAMES = 1000;

/** A lock of a call, with the name that the caller knows it by. */
export interface Target extends TransactionLock {
  readonly name: Name;
}

/** What one call was asked to lock. */
export interface Wanted {
  readonly names: readonly Name[];
  readonly locks: readonly NamedLock[];
}

/** Sorts a call's argument into names and `Lock`s. A group counts as its members. */
export function readWanted(given: unknown): Wanted {
  const list: unknown[] = [given].flat();
  const locks = list.flatMap((each) => membersOf(each) ?? []);
  const names = list.filter((each) => !membersOf(each)) as Name[];
  const count = names.length + locks.length;
  if (count > MOST_NAMES) throw invalid(`one call takes at most ${MOST_NAMES} names, not ${count}`);
  if (list.length === 0) throw invalid('give at least one name to lock');
  return { names, locks };
}

/** Returns the distinct locks in the order of their digests, which is the same for every caller and every release. */
export async function toTargets(
  db: Database,
  { names, locks }: Wanted,
  options: TransactionLockOptions,
): Promise<Target[]> {
  if (names.length === 0 && (options.mode !== undefined || options.namespace !== undefined))
    throw invalid('mode and namespace apply to names: a Lock brings its own');
  const namespace = readNamespace(options.namespace);
  const mode = readChoice(options.mode ?? 'exclusive', 'mode', ['exclusive', 'shared']);
  const targets: Target[] = names.map((name) => ({
    name,
    mode,
    resource: toResource(name, namespace, 'lock'),
  }));
  for (const lock of locks) targets.push(await targetOf(db, lock));

  const distinct = new Map<string, Target>();
  for (const target of targets) {
    const { digest } = target.resource;
    if (distinct.get(digest)?.mode !== 'exclusive') distinct.set(digest, target);
  }
  return [...distinct.values()].sort((a, b) => (a.resource.digest < b.resource.digest ? -1 : 1));
}

/** Throws unless every lock is kept in the database that the transaction is in. */
export async function checkSameDatabase(db: Database, locks: readonly NamedLock[]): Promise<void> {
  for (const lock of new Map(locks.map((each) => [each.runtime, each])).values()) {
    const keeper = keeperOf(db, lock);
    const identity = await db.first(keeper.identityQuery);
    if (!(await lock.runtime.call(() => keeper.hasIdentity(identity))))
      throw wouldNotExclude(lock, 'it is kept on another server or in another database');
  }
}

/** By shape, since a lock may come from the other of the ESM and CommonJS builds. */
function membersOf(value: unknown): readonly NamedLock[] | undefined {
  const { members } = (value ?? {}) as Partial<NamedLock>;
  return Array.isArray(members) ? members : undefined;
}

async function targetOf(db: Database, lock: NamedLock): Promise<Target> {
  const keeper = keeperOf(db, lock);
  if (lock.isSemaphore) throw wouldNotExclude(lock, 'it is a semaphore');
  const { resource, mode } = await keeper.translate(lock.claim(readAcquireOptions({}, 0)));
  if (mode !== 'exclusive' && mode !== 'shared')
    throw wouldNotExclude(lock, `its mode is ${mode}, and a transaction has only shared and exclusive`);
  return { name: lock.resource.name, resource, mode };
}

function keeperOf(db: Database, lock: NamedLock): TransactionLocks {
  const keeper = lock.runtime.engine.transactionLocks;
  if (keeper?.server === db.dialect) return keeper;
  if (db.dialect === 'mysql')
    throw wouldNotExclude(lock, 'on MySQL, transaction locks exclude only each other');
  throw wouldNotExclude(
    lock,
    `it is not one of the session locks of ${db.dialect}, but a lease or on another back end`,
  );
}

function wouldNotExclude({ resource }: NamedLock, why: string): LockError {
  return new LockError(
    'UNSUPPORTED',
    `a transaction lock would not exclude the lock ${showName(resource.name)}: ${why}; use lockedTransaction`,
  );
}

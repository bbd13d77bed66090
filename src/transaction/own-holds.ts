// A session lock and a transaction lock of one name exclude each other. So a `lockTransaction` inside the
// `lockedTransaction` of the same lock would wait for ever for its own caller.

import { LockError } from '../core/errors.ts';
import type { NamedLock } from '../core/lock.ts';
import { conflicts, covers, type Mode } from '../core/modes.ts';
import { showName } from '../core/names.ts';
import type { AnyHold } from '../core/nested-hold.ts';
import { sharedWeakMap } from '../util/shared.ts';
import type { Database } from './database.ts';
import type { Target } from './targets.ts';

/** What is used of a `Lock`, by shape, since it may come from the other build or be the user's own. */
interface Holder {
  readonly members?: readonly NamedLock[];
  holdsOf?(held: unknown): readonly AnyHold[];
}

const holdersByTransaction = sharedWeakMap<{ lock: Holder; held: unknown }>('lockedTransactions');

/** Notes, for as long as `work` runs, that `held` is a hold on `lock` which outlasts `tx`. */
export async function underHold<T>(
  tx: object,
  lock: object,
  held: unknown,
  work: () => T,
): Promise<Awaited<T>> {
  holdersByTransaction.set(tx, { lock, held });
  try {
    return await work();
  } finally {
    holdersByTransaction.delete(tx);
  }
}

/** What is left to lock, and whether the transaction's own hold is in the way of that. */
export interface Remaining {
  readonly targets: readonly Target[];
  readonly isSelfBlocked: boolean;
}

/** Leaves out the targets that a re-entrant hold around `tx` covers. Throws `DEADLOCK` as a nested `run` would. */
export async function skipOwnHolds(
  tx: object,
  db: Database,
  targets: readonly Target[],
  isTry: boolean,
): Promise<Remaining> {
  const { lock: holder, held } = holdersByTransaction.get(tx) ?? {};
  const holds = holder?.holdsOf?.(held) ?? [];
  const remaining = new Set(targets);
  let isSelfBlocked = false;
  for (const [index, lock] of (holder?.members ?? []).entries()) {
    const hold = holds[index];
    const own = hold?.isHeld() && (await findTarget(db, lock, hold, targets));
    if (!hold || !own) continue;
    const { name, mode } = own.target;
    const isReentrant = lock.defaults.reentrant === true || hold.enclosing !== undefined;
    if (isReentrant && covers(own.heldAs, mode)) remaining.delete(own.target);
    else if (!conflicts(own.heldAs, mode)) continue;
    else if (isReentrant || (lock.runtime.deadlocks && !isTry)) {
      const message = `deadlock: asked for lock ${showName(name)} as ${mode} inside a lockedTransaction that holds it as ${hold.mode}`;
      throw new LockError('DEADLOCK', message, { lockName: name });
    } else isSelfBlocked = true;
  }
  return { targets: [...remaining], isSelfBlocked };
}

/** Returns the target that is the same lock as `hold`. The same name on another server or database is not. */
async function findTarget(
  db: Database,
  { runtime, resource, isSemaphore }: NamedLock,
  hold: AnyHold,
  targets: readonly Target[],
): Promise<{ target: Target; heldAs: Mode } | undefined> {
  const keeper = runtime.engine.transactionLocks;
  if (isSemaphore || keeper?.server !== db.dialect) return undefined;
  const held = await keeper.translate({ resource, mode: hold.mode });
  const target = targets.find((each) => each.resource.digest === held.resource.digest);
  const isSame = target && (await keeper.hasIdentity(await db.first(keeper.identityQuery)));
  return isSame ? { target, heldAs: held.mode } : undefined;
}

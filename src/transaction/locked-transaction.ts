import { invalid, LockError } from '../core/errors.ts';
import { ACQUIRE_OPTIONS, checkFunction, checkOptions } from '../core/options.ts';
import type { Held, Holding, Lock } from '../core/types.ts';
import { readChoice } from '../kit/settings.ts';
import { ALREADY_OPEN } from '../kit/sql/clients/drivers.ts';
import { ignore } from '../util/errors.ts';
import { quote } from '../util/text.ts';
import { toDatabase } from './database.ts';
import { DIALECTS } from './dialects.ts';
import { underHold } from './own-holds.ts';
import type { LockedTransactionOptions, TransactionOf } from './types.ts';

const OPTIONS = ['isolation', 'readOnly', 'transaction', ...ACQUIRE_OPTIONS];

/**
 * Takes `lock`, begins a transaction, calls `fn`, commits, and only then releases, so that each holder sees the
 * previous one's writes. It rolls back if `fn` throws or the lock is lost.
 *
 * @param lock A lock on any back end.
 * @param db A connection pool, an idle connection or an ORM instance. `fn` receives that library's own transaction.
 */
export async function lockedTransaction<Db extends object, H extends Holding, T>(
  lock: Lock<H>,
  db: Db,
  fn: (tx: TransactionOf<Db>, held: H) => T,
  options?: LockedTransactionOptions,
): Promise<Awaited<T>> {
  if (typeof lock?.run !== 'function')
    throw invalid(`expected a lock, such as locks.mutex(name), not ${quote(lock)}`);
  const { client, dialect: server } = toDatabase(db);
  if (client.kind === 'transaction') throw invalid(ALREADY_OPEN);
  checkFunction(fn, 'the work to run');
  const dialect = DIALECTS[server];
  const {
    isolation: level,
    readOnly = false,
    transaction,
    ...acquireOptions
  } = checkOptions(options, OPTIONS);
  // Most ORMs spell levels in capitals.
  const spelt = typeof level === 'string' ? level.toLowerCase() : level;
  const isolation = spelt === undefined ? undefined : readChoice(spelt, 'isolation', dialect.isolations);
  if (typeof readOnly !== 'boolean') throw invalid(`readOnly must be true or false, not ${quote(readOnly)}`);
  if (transaction !== undefined && (typeof transaction !== 'object' || transaction === null))
    throw invalid(`transaction must be an object of ${client.library}'s options, not ${quote(transaction)}`);
  if (transaction && !client.takesOptions)
    throw invalid(`a transaction of ${client.library} takes no options: use isolation and readOnly`);
  const opening = readOnly ? dialect.readOnly?.(isolation) : [];
  if (!opening) {
    const message =
      server === 'sqlite'
        ? 'SQLite has no read-only transaction: leave readOnly out'
        : "SQL Server has no read-only transaction, as PostgreSQL has: use isolation 'snapshot' alone";
    throw new LockError('UNSUPPORTED', message);
  }

  const work = async (tx: object, held: H): Promise<Awaited<T>> => {
    for (const statement of opening) await toDatabase(tx).rows(statement);
    const value = await underHold(tx, lock, held, () => fn(tx as TransactionOf<Db>, held));
    if (held.isHeld()) return value;
    throw new LockError('LOST', 'the lock ended before the commit, so the transaction was rolled back', {
      cause: held.signal.reason,
      lockName: held.signal.reason?.lockName,
    });
  };
  return await lock.run(async (held) => {
    if (dialect.blocksAllWriters) await drawToken(held);
    return client.transact((tx) => work(tx, held), isolation, transaction);
  }, acquireOptions);
}

/** A hold keeps its token, so `fence()` needs no write later. If it has none, that later call reports why. */
async function drawToken(held: Holding & Partial<Pick<Held, 'fence'>>): Promise<void> {
  await held.fence?.().catch(ignore);
}

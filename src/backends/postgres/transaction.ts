import { LockError } from '../../core/errors.ts';
import { DEFAULT_TABLE } from '../../kit/sql/options.ts';
import { hasWarnedOfOtherEngine, warnOfOtherEngine } from '../../kit/sql/other-engine.ts';
import {
  type LockOutcome,
  notATransaction,
  type SqlTransaction,
  type TransactionDialect,
  type TransactionLock,
} from '../../kit/sql/transaction.ts';
import { advisoryKey } from './advisory-key.ts';
import { literal } from './dialect.ts';
import { postgresFences } from './transaction-tables.ts';
import { fromLiveLeases } from './usage.ts';

// A DO block catches its own errors, so contention never aborts the transaction, and a block that fails releases
// all that it took. A savepoint would do that too, but would also undo whatever the user sent in the meantime.
// A block returns nothing, so it answers through a setting, which outside a transaction is gone at once.
const answer = (text: string): string => `PERFORM set_config('holdfast.answer', '${text}', true);`;
const ANSWER = "current_setting('holdfast.answer', true)";

const LEASE_CHECK_EVERY_MS = 60_000;

let lastAttempt = 0;
let checkedLeasesAt = -Infinity;
let hasWarned = false;

export const postgresTransactions: TransactionDialect = {
  isolations: ['read uncommitted', 'read committed', 'repeatable read', 'serializable'],
  readOnly: () => ['SET TRANSACTION READ ONLY'],

  async lock(tx, request) {
    const attempt = `${++lastAttempt}:`;
    // The user's statement_timeout would abort the transaction, so the wait ends well before it.
    await tx.rows(`DO $$
DECLARE
  usual text := current_setting('lock_timeout');
  deadline timestamptz := clock_timestamp()
    + least(interval '${request.waitMs} ms', nullif(current_setting('statement_timeout')::interval, '0') / 2);
BEGIN
  ${request.locks.map((lock) => take(lock, request.waitMs)).join('\n  ')}
  PERFORM set_config('lock_timeout', usual, true);
  ${answer(`${attempt}granted`)}
EXCEPTION
  WHEN lock_not_available THEN ${answer(`${attempt}busy`)}
  WHEN deadlock_detected THEN ${answer(`${attempt}deadlock`)}
END $$`);
    const [said, isolation, isStandby] = await tx.first(
      `SELECT ${ANSWER} AS said, current_setting('transaction_isolation') AS isolation, pg_is_in_recovery()::text AS standby`,
    );
    if (!String(said).startsWith(attempt)) throw notATransaction();
    if (isStandby === 'true')
      throw new LockError('UNSUPPORTED', 'a lock on a standby excludes nobody on the primary: lock there');
    if (!String(isolation).startsWith('read ')) warnOfSnapshot(String(isolation));
    else await warnOfLeases(tx);
    return String(said).slice(attempt.length) as LockOutcome;
  },

  async raiseFence(tx, id, token, storage) {
    const { quoted: table, create } = postgresFences(storage.table);
    // IF NOT EXISTS alone would demand the right to create, even of a table that is there.
    const ensure = `IF to_regclass(${literal(table)}) IS NULL THEN ${create}; END IF;`;
    const block = `BEGIN
  ${storage.createSchema ? ensure : ''}
  ${answer('fence')}
EXCEPTION
  WHEN unique_violation OR duplicate_table OR duplicate_object THEN ${answer('fence')}
END`;
    await tx.rows(`DO ${literal(block)}`);
    const [greatest] = await tx.first(
      `INSERT INTO ${table} AS fence (id, token) SELECT '${id}', ${token} WHERE ${ANSWER} = 'fence'
ON CONFLICT (id) DO UPDATE SET token = greatest(fence.token, excluded.token) RETURNING token`,
    );
    if (greatest === undefined) throw notATransaction();
    return greatest;
  },
};

function take({ resource, mode }: TransactionLock, waitMs: number): string {
  const key = advisoryKey(resource);
  const args = typeof key === 'bigint' ? `'${key}'::bigint` : key.map((half) => `'${half}'::int`).join(', ');
  const call = `advisory_xact_lock${mode === 'shared' ? '_shared' : ''}(${args})`;
  if (waitMs === 0) return `IF NOT pg_try_${call} THEN RAISE lock_not_available; END IF;`;
  // A lock_timeout of zero means no limit.
  const leftMs = 'greatest(1, (1000 * extract(epoch FROM deadline - clock_timestamp()))::int)';
  return `PERFORM set_config('lock_timeout', ${leftMs}::text, true); PERFORM pg_${call};`;
}

/**
 * Looks for leases in the default table. The inner block always rolls back, so the transaction keeps no lock on the
 * table, and a missing table or privilege does not abort it.
 */
async function warnOfLeases(tx: SqlTransaction): Promise<void> {
  if (hasWarnedOfOtherEngine() || performance.now() - checkedLeasesAt < LEASE_CHECK_EVERY_MS) return;
  checkedLeasesAt = performance.now();
  await tx.rows(`DO $$
DECLARE
  is_used boolean := false;
BEGIN
  BEGIN
    SET LOCAL lock_timeout = 1;
    is_used := EXISTS (SELECT ${fromLiveLeases({ schema: undefined, name: DEFAULT_TABLE })});
    RAISE lock_not_available;
  EXCEPTION WHEN OTHERS THEN
  END;
  IF is_used THEN ${answer('leases')} END IF;
END $$`);
  if ((await tx.first(`SELECT ${ANSWER} AS said`))[0] === 'leases') warnOfOtherEngine('session');
}

function warnOfSnapshot(isolation: string): void {
  if (hasWarned) return;
  hasWarned = true;
  process.emitWarning(
    `A ${isolation} transaction reads from a snapshot older than its lock, and can miss the last holder's writes. Use lockedTransaction, or read committed.`,
    { code: 'HOLDFAST_SNAPSHOT' },
  );
}

import type { Finding } from '../../core/contracts.ts';
import { withTimeout } from '../../core/retry.ts';
import { finding } from '../../kit/doctor.ts';
import type { SqlSettings } from '../../kit/sql/options.ts';
import { PostgresLink, type Route, type Server, STANDBY, STANDBY_REMEDY } from './link.ts';
import { POOLER, POOLER_REMEDY } from './session.ts';

const FACTS = `SELECT
  current_setting('max_locks_per_transaction')::int8
    * (current_setting('max_connections')::int + current_setting('max_prepared_transactions')::int),
  (SELECT count(*) FROM pg_locks WHERE NOT fastpath),
  current_setting('fsync'), current_setting('synchronous_commit')`;
/** A stock server has 6,400. */
const SMALL_LOCK_TABLE = 2000;

/** Looks for PostgreSQL's own hazards. */
export async function diagnose(route: Route, engine: SqlSettings['engine']): Promise<Finding[]> {
  const link = await PostgresLink.openEvenToStandby(route);
  try {
    const [[room, used, fsync, commit] = []] = await withTimeout(route.clock, link.run({ text: FACTS }));
    return [
      checkStandby(link.server),
      checkPooler(link.server, engine),
      ...(engine === 'session' ? [checkLockTable(Number(room), Number(used))] : []),
      checkDurability(fsync === 'on', commit === 'off'),
    ];
  } finally {
    await link.close();
  }
}

function checkStandby({ isStandby, version }: Server): Finding {
  const fine = `this PostgreSQL ${version} server is a primary`;
  return finding('standby', fine, isStandby && { level: 'error', message: STANDBY, remedy: STANDBY_REMEDY });
}

function checkPooler({ isPooled, keepsSession }: Server, engine: SqlSettings['engine']): Finding {
  const why = keepsSession ? 'pooler=session vouches for it' : 'leases are safe behind it, and waiters poll';
  const fine = isPooled ? `there is a pooler: ${why}` : 'no pooler is in the way';
  const isUnsafe = engine === 'session' && !keepsSession;
  return finding('pooler', fine, isUnsafe && { level: 'error', message: POOLER, remedy: POOLER_REMEDY });
}

function checkLockTable(room: number, used: number): Finding {
  const message = `the server's lock table has room for about ${room} locks, with ${used} in use`;
  const remedy = 'raise max_locks_per_transaction, since any query can fail once the table is full';
  const isTight = room < SMALL_LOCK_TABLE || used > room / 2;
  return finding('lock table', message, isTight && { level: 'warning', message, remedy });
}

function checkDurability(syncs: boolean, commitsLazily: boolean): Finding {
  const fine = commitsLazily
    ? 'synchronous_commit is off, so holdfast turns it on for its own writes'
    : 'commits are durable';
  const message = 'fsync is off, so a power cut can lose leases and stored values';
  return finding('durability', fine, !syncs && { level: 'warning', message, remedy: 'turn fsync on' });
}

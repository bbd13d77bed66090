import type { Finding } from '../../core/contracts.ts';
import { answered } from '../../core/retry.ts';
import type { SqlSettings } from '../shared/sql-options.ts';
import { Link, type Route, STANDBY, STANDBY_REMEDY } from './link.ts';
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
  const link = await Link.openAny(route);
  try {
    const [[room, used, fsync, commit] = []] = await answered(route.clock, link.query(FACTS));
    return [
      link.isStandby
        ? { check: 'standby', level: 'error', message: STANDBY, remedy: STANDBY_REMEDY }
        : ok('standby', `this PostgreSQL ${link.version} server is a primary`),
      checkPooler(link, engine),
      ...(engine === 'session' ? [checkLockTable(Number(room), Number(used))] : []),
      checkDurability(fsync === 'on', commit === 'off'),
    ];
  } finally {
    await link.close();
  }
}

function checkPooler({ isPooled, keepsSession }: Link, engine: SqlSettings['engine']): Finding {
  if (!isPooled) return ok('pooler', 'no pooler is in the way');
  if (keepsSession) return ok('pooler', 'there is a pooler, and pooler=session vouches for it');
  if (engine === 'lease')
    return ok('pooler', 'there is a pooler: leases are safe behind it, and waiters poll');
  return { check: 'pooler', level: 'error', message: POOLER, remedy: POOLER_REMEDY };
}

function checkLockTable(room: number, used: number): Finding {
  const finding = ok(
    'lock table',
    `the server's lock table has room for about ${room} locks, with ${used} in use`,
  );
  if (room >= SMALL_LOCK_TABLE && used < room / 2) return finding;
  const remedy = 'raise max_locks_per_transaction, since any query can fail once it is full';
  return { ...finding, level: 'warning', remedy };
}

function checkDurability(syncs: boolean, commitsLazily: boolean): Finding {
  if (!syncs) {
    const message = 'fsync is off, so a power cut can lose leases and stored values';
    return { check: 'durability', level: 'warning', message, remedy: 'turn fsync on' };
  }
  return ok(
    'durability',
    commitsLazily
      ? 'synchronous_commit is off, so holdfast turns it on for its own writes'
      : 'commits are durable',
  );
}

function ok(check: string, message: string): Finding {
  return { check, level: 'ok', message };
}

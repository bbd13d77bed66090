import { randomBytes } from 'node:crypto';
import { permanentError } from '../../core/errors.ts';
import type { Statement } from '../../kit/sql/dialect.ts';
import type { TextRow } from './driver.ts';
import { codeOf } from './errors.ts';
import { isHeld } from './statements.ts';

const UNDEFINED_FUNCTION = '42883';

/** A process id alone can come again after a restart, or on another server. */
const SESSION_ID = "pg_backend_pid() || ' ' || extract(epoch FROM pg_postmaster_start_time())";

export const PING: Statement = { text: `SELECT ${SESSION_ID}` };

/** A session that has shown that it keeps advisory locks. */
export interface ProvenSession {
  /** What `PING` returns on it. */
  readonly id: string;
  /** How much of a statement `pg_stat_activity` shows. */
  readonly visibleQueryBytes: number;
}

/**
 * Takes a random lock, finds it in the lock table and frees it, in one statement. Some servers that speak PostgreSQL's
 * protocol grant every advisory lock: https://github.com/cockroachdb/cockroach/issues/13546
 */
export async function proveSession(
  run: (statement: Statement) => Promise<TextRow[]>,
): Promise<ProvenSession> {
  const key = `${randomBytes(8).readBigUInt64BE() >> 1n}`;
  const text = `SELECT ${SESSION_ID}, pg_size_bytes(current_setting('track_activity_query_size')),
    (SELECT backend_type FROM pg_stat_get_activity(pg_backend_pid())),
    CASE WHEN NOT pg_try_advisory_lock(${key}::int8) THEN false
      WHEN ${isHeld({ key, mode: 'exclusive' })} THEN pg_advisory_unlock(${key}::int8) END`;
  const [[id, visibleQueryBytes, processType, keepsLocks] = []] = await run({ text }).catch(
    (error: unknown) => {
      throw codeOf(error) === UNDEFINED_FUNCTION ? keepsNoLocks(error) : error;
    },
  );
  if (keepsLocks !== 't') throw keepsNoLocks();
  if (processType === 'standalone backend') {
    throw permanentError(
      'this server runs all its connections in one session, as PGlite does, so their advisory locks would not exclude each other: add ?engine=lease',
    );
  }
  return { id: String(id), visibleQueryBytes: Number(visibleQueryBytes) };
}

function keepsNoLocks(cause?: unknown): Error {
  return permanentError(
    'this server does not keep advisory locks as PostgreSQL does: add ?engine=lease',
    cause,
  );
}

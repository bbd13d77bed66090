import { LockError, messageOf, outage, refusal } from '../../core/errors.ts';

export const LOCK_TIMEOUT = '55P03';
export const CANCELLED = '57014';
export const DEADLOCK = '40P01';
export const SERIALIZATION_FAILURE = '40001';
export const NO_SUCH_TABLE = '42P01';
const OUT_OF_MEMORY = '53200';

/** SQLSTATEs of a broken connection, a rollback, a shortage, a timeout and a shutdown. */
const PASSING_STATE = /^(08|40|53|55P03|57|58)/;
const PASSING_SOCKET_CODE = /^E(CONN|PIPE|TIMEDOUT|HOST|NET|AI_AGAIN|NOTFOUND|NOENT|ADDRNOTAVAIL|MFILE)/;
/** `pg` gives its own errors no code. */
const PASSING_MESSAGE = /Connection terminated|timeout expired|timed out|not queryable/i;
/** PgBouncer reports everything as a protocol violation. */
const POOLER_REFUSAL = /authentication failed|no such (database|user)|unsupported startup parameter/;

/** The SQLSTATE or socket code of a driver's error, or of the one behind a `LockError`. */
export function codeOf(error: unknown): string {
  const { code } = ((error instanceof LockError ? error.cause : error) ?? {}) as { code?: unknown };
  return typeof code === 'string' ? code : '';
}

export function toLockError(cause: unknown): LockError {
  if (cause instanceof LockError) return cause;
  const [code, message] = [codeOf(cause), messageOf(cause)];
  if (code === OUT_OF_MEMORY && /max_locks_per_transaction/.test(`${(cause as { hint?: unknown }).hint}`)) {
    const remedy = 'hold fewer locks, raise max_locks_per_transaction, or use ?engine=lease';
    return refusal(`PostgreSQL's lock table is full (${remedy})`, cause);
  }
  const mayPass = PASSING_STATE.test(code) || PASSING_SOCKET_CODE.test(code) || PASSING_MESSAGE.test(message);
  return mayPass && !POOLER_REFUSAL.test(message)
    ? outage('PostgreSQL is unavailable', cause)
    : refusal('PostgreSQL refused', cause);
}

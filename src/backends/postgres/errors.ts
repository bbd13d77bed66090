import { causeOf, classifier, permanent, transient } from '../../kit/errors.ts';

export const LOCK_TIMEOUT = '55P03';
export const CANCELLED = '57014';
export const DEADLOCK = '40P01';
const SERIALIZATION_FAILURE = '40001';
const NO_SUCH_TABLE = '42P01';
export const READ_ONLY = '25006';
const TOO_MANY_CONNECTIONS = '53300';
const OUT_OF_MEMORY = '53200';

/** SQLSTATEs of a broken connection, a rollback, a shortage, a timeout and a shutdown. */
const TRANSIENT_STATE = /^(08|40|53|55P03|57|58)/;
const SQLSTATE = /^(?!E)[\dA-Z]{5}$/;
/** The errors of `pg` itself have no code. */
const DRIVER_PERMANENT = /SASL|SSL|password/;
/** PgBouncer reports everything as a protocol violation. */
const POOLER_PERMANENT = /authentication failed|no such (database|user)|unsupported startup parameter/;

/** The SQLSTATE or socket code of a driver's error, or of the one behind a `LockError`. */
export function codeOf(error: unknown): string {
  const { code } = causeOf(error);
  return typeof code === 'string' ? code : '';
}

export function isMissingTable(error: unknown): boolean {
  return codeOf(error) === NO_SUCH_TABLE;
}

/** Where the default isolation is above read committed, a serialization failure is how a statement loses a race. */
export function isRolledBack(error: unknown): boolean {
  return codeOf(error) === SERIALIZATION_FAILURE || codeOf(error) === DEADLOCK;
}

/** Whether the server, a role, a database or PgBouncer has no connection left to give. */
export function isTooManyConnections(error: unknown): boolean {
  return codeOf(error) === TOO_MANY_CONNECTIONS || /no more connections allowed/.test(causeOf(error).message);
}

export const toLockError = classifier({
  server: 'PostgreSQL',
  caRemedy: 'name its CA with sslrootcert=FILE, or write sslmode=no-verify to encrypt without checking',
  rules: [
    [
      ({ code, hint }) => code === OUT_OF_MEMORY && /max_locks_per_transaction/.test(`${hint}`),
      permanent(
        "PostgreSQL's lock table is full (hold fewer locks, raise max_locks_per_transaction, or use ?engine=lease)",
      ),
    ],
    [POOLER_PERMANENT, permanent()],
    [(error) => TRANSIENT_STATE.test(codeOf(error)), transient],
    [(error) => SQLSTATE.test(codeOf(error)), permanent()],
    [DRIVER_PERMANENT, permanent()],
  ],
});

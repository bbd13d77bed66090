import { LockError, permanentError } from '../../core/errors.ts';

export function deadlock(cause?: unknown): LockError {
  return new LockError('DEADLOCK', 'the server ended this wait to break a deadlock', { cause });
}

/** The user's rollback would take back a token that had been handed out, and creating the table could commit their work. */
export function insideTransaction(): LockError {
  return permanentError(
    'leases, tokens and stored values cannot share a connection with a transaction: give a pool or a URL',
  );
}

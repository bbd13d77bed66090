import { messageOf } from '../util/errors.ts';

/**
 * Why a call failed.
 *
 * - `TIMEOUT`: the lock was still busy when the time ran out.
 * - `LOST`: the hold ended while you were relying on it.
 * - `DEADLOCK`: the wait could never have ended.
 * - `UNAVAILABLE`: the back end did not answer, or refused. `cause` has the driver's error.
 * - `UNSUPPORTED`: this back end cannot do that.
 * - `INVALID`: an argument, a URL or a stored record is wrong.
 * - `STALE`: a newer token or version has been seen.
 * - `CLOSED`: `close()` has been called.
 */
export type LockErrorCode =
  'TIMEOUT' | 'LOST' | 'DEADLOCK' | 'UNAVAILABLE' | 'UNSUPPORTED' | 'INVALID' | 'STALE' | 'CLOSED';

const BRAND = Symbol.for('holdfast.LockError');

/** Every error that holdfast raises. Branch on `code`; the message is for people. */
export class LockError extends Error {
  override readonly name = 'LockError';
  readonly code: LockErrorCode;
  /** On a rate limiter's `TIMEOUT`: milliseconds until the same request could pass. */
  declare readonly retryAfter?: number;
  /** On `UNAVAILABLE`: true for an outage that may pass, absent for a refusal such as a wrong password. */
  declare readonly transient?: boolean;

  constructor(
    code: LockErrorCode,
    message: string,
    options: { cause?: unknown; retryAfter?: number; transient?: boolean } = {},
  ) {
    super(message, options.cause === undefined ? undefined : { cause: options.cause });
    this.code = code;
    if (options.retryAfter !== undefined) this.retryAfter = options.retryAfter;
    if (options.transient) this.transient = true;
    Object.defineProperty(this, BRAND, { value: true });
  }

  /** One process can load both the ESM and the CommonJS build, so a brand decides, not the prototype. */
  static override [Symbol.hasInstance](value: unknown): value is LockError {
    return typeof value === 'object' && value !== null && BRAND in value;
  }
}

export function invalid(message: string, cause?: unknown): LockError {
  return new LockError('INVALID', message, { cause });
}

/** A failure that may pass, so worth retrying. The request may or may not have been applied. */
export function transientError(message: string, cause?: unknown): LockError {
  return new LockError('UNAVAILABLE', withCause(message, cause), { cause, transient: true });
}

/** A failure that retrying will not cure. The message should give the remedy. */
export function permanentError(message: string, cause?: unknown): LockError {
  return new LockError('UNAVAILABLE', withCause(message, cause), { cause });
}

export function isTransient(error: unknown): error is LockError {
  return error instanceof LockError && error.transient === true;
}

export function isLoss(error: unknown): error is LockError {
  return error instanceof LockError && error.code === 'LOST';
}

function withCause(message: string, cause: unknown): string {
  return cause === undefined ? message : `${message}: ${messageOf(cause)}`;
}

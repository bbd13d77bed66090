import { messageOf } from '../util/errors.ts';
import type { Name } from './names.ts';

/**
 * Why a call failed.
 *
 * - `TIMEOUT`: the lock was still busy at the timeout.
 * - `LOST`: the lock was lost while you held it.
 * - `DEADLOCK`: the wait could never have ended.
 * - `UNAVAILABLE`: the server is unreachable or refused. `cause` is the driver's error.
 * - `UNSUPPORTED`: this back end cannot do that.
 * - `INVALID`: an argument, a URL or a stored record is wrong.
 * - `STALE`: a newer token or version has been seen.
 * - `CLOSED`: `close()` has been called.
 */
export type LockErrorCode =
  'TIMEOUT' | 'LOST' | 'DEADLOCK' | 'UNAVAILABLE' | 'UNSUPPORTED' | 'INVALID' | 'STALE' | 'CLOSED';

const BRAND = Symbol.for('holdfast.LockError');

interface LockErrorOptions {
  cause?: unknown;
  retryAfter?: number;
  transient?: boolean;
  lockName?: Name;
  holder?: string | undefined;
}

/** The class of every error that holdfast throws. Branch on `code`, not on the message. */
export class LockError extends Error {
  override readonly name = 'LockError';
  readonly code: LockErrorCode;
  /** On a rate limiter's `TIMEOUT`: milliseconds until the same request could succeed. */
  declare readonly retryAfter?: number;
  /** On `UNAVAILABLE`: true for a temporary failure, and absent for a permanent one such as a wrong password. */
  declare readonly transient?: boolean;
  /** On `TIMEOUT`, `LOST` and `DEADLOCK`: the name of the lock. */
  declare readonly lockName?: Name;
  /** On `TIMEOUT`: the `owner` of a current holder, if the server reported it. */
  declare readonly holder?: string;
  /** On a `LOST` from `run` or `tryRun`: what the callback returned, if it finished. */
  declare readonly result?: unknown;

  constructor(code: LockErrorCode, message: string, options: LockErrorOptions = {}) {
    super(message, options.cause === undefined ? undefined : { cause: options.cause });
    this.code = code;
    if (options.retryAfter !== undefined) this.retryAfter = options.retryAfter;
    if (options.transient) this.transient = true;
    if (options.lockName !== undefined) this.lockName = options.lockName;
    if (options.holder !== undefined) this.holder = options.holder;
    Object.defineProperty(this, BRAND, { value: true });
  }

  /** Makes `instanceof` work even when a process loads both the ESM and the CommonJS build. */
  static override [Symbol.hasInstance](value: unknown): value is LockError {
    return typeof value === 'object' && value !== null && BRAND in value;
  }
}

/** Returns an `INVALID` error, for a wrong argument, URL or stored record. */
export function invalid(message: string, cause?: unknown): LockError {
  return new LockError('INVALID', message, { cause });
}

/** Returns an `UNAVAILABLE` error that holdfast retries. The request may or may not have been applied. */
export function transientError(message: string, cause?: unknown): LockError {
  return new LockError('UNAVAILABLE', withCause(message, cause), { cause, transient: true });
}

/** Returns an `UNAVAILABLE` error that holdfast does not retry. The message should name the remedy. */
export function permanentError(message: string, cause?: unknown): LockError {
  return new LockError('UNAVAILABLE', withCause(message, cause), { cause });
}

/** Sets `result`. It is not enumerable, so that logging the error does not log the user's data. */
export function withResult(loss: LockError, result: unknown): LockError {
  return Object.defineProperty(loss, 'result', { value: result, configurable: true });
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

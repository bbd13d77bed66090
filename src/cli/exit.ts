import { constants } from 'node:os';
import { LockError, type LockErrorCode } from '../core/errors.ts';

/** The statuses of sysexits.h, and the shell's own for a command that cannot start. */
export const STATUS = {
  ok: 0,
  usage: 64,
  unavailable: 69,
  internal: 70,
  output: 74,
  busy: 75,
  lost: 76,
  cannotRun: 126,
  notFound: 127,
} as const;

const BY_CODE: Readonly<Record<LockErrorCode, number>> = {
  INVALID: STATUS.usage,
  UNSUPPORTED: STATUS.usage,
  UNAVAILABLE: STATUS.unavailable,
  CLOSED: STATUS.unavailable,
  TIMEOUT: STATUS.busy,
  DEADLOCK: STATUS.busy,
  LOST: STATUS.lost,
  STALE: STATUS.lost,
};

/** Ends the program with this status, after the message if there is one. */
export class Exit extends Error {
  readonly status: number;

  constructor(status: number, message = '') {
    super(message);
    this.status = status;
  }
}

export function usage(message: string): Exit {
  return new Exit(STATUS.usage, message);
}

export function statusOfSignal(signal: NodeJS.Signals): number {
  return 128 + constants.signals[signal];
}

export function statusOfError(error: unknown): number {
  if (error instanceof Exit) return error.status;
  return error instanceof LockError ? BY_CODE[error.code] : STATUS.internal;
}

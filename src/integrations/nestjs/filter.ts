import { type ArgumentsHost, Catch, ConflictException } from '@nestjs/common';
import { BaseExceptionFilter } from '@nestjs/core';
import { LockError } from '../../core/errors.ts';

/** Nest chooses a filter with `instanceof`. This matches only timeouts, so other errors reach the other filters. */
class LockTimeout extends Error {
  static override [Symbol.hasInstance](error: unknown): boolean {
    return error instanceof LockError && error.code === 'TIMEOUT';
  }
}

/** An exception filter that turns a lock timeout into HTTP 409. The body names neither the lock nor its holder. */
export class LockTimeoutFilter extends BaseExceptionFilter {
  override catch(error: LockError, host: ArgumentsHost): void {
    if (host.getType() !== 'http') throw error;
    super.catch(
      new ConflictException('The resource is busy', { cause: error, description: 'Conflict' }),
      host,
    );
  }
}

Catch(LockTimeout)(LockTimeoutFilter);

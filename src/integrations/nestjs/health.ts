import { randomUUID } from 'node:crypto';
import type { Duration } from '../../core/duration.ts';
import { checkOptions } from '../../core/options.ts';
import type { Locks } from '../../locks.ts';
import { ignore, messageOf } from '../../util/errors.ts';

/** A health indicator for `@nestjs/terminus` 11 or later. */
export class LocksHealthIndicator {
  readonly #locks: Locks;
  /** No other process uses this name, so it is never busy for long. */
  readonly #name = `holdfast:health:${randomUUID()}`;

  constructor(locks: Locks) {
    this.#locks = locks;
  }

  /** Reports `up` if a lock can be taken within `timeout` (1 s), and otherwise `down` with the reason. */
  async check(
    key = 'locks',
    options?: { timeout?: Duration },
  ): Promise<Record<string, { status: 'up' | 'down'; message?: string }>> {
    const { timeout = 1000 } = checkOptions(options, ['timeout']);
    const lock = this.#locks.mutex(this.#name, { timeout });
    try {
      await lock.run(ignore);
      return { [key]: { status: 'up' } };
    } catch (error) {
      return { [key]: { status: 'down', message: messageOf(error) } };
    }
  }
}

// What an attempt tells `Wait.poll`. The marks are shared symbols, because an engine from the CommonJS build
// can be given a `Wait` from the ESM build.

const BLOCKED = Symbol.for('holdfast.blocked');

/** The attempt neither won nor found the lock busy, so make another at once. */
export const AGAIN: unique symbol = Symbol.for('holdfast.again');

/** The lock is busy. */
export interface Blocked {
  readonly [BLOCKED]: true;
  /** The pause before the next attempt. `wait.wake()` ends it sooner. */
  readonly retryInMs: number;
  /** Who holds it, if the server said. */
  readonly holder: string | undefined;
}

export type PollResult<T> = T | Blocked | typeof AGAIN;

export function blocked(retryInMs: number, holder?: string): Blocked {
  return { [BLOCKED]: true, retryInMs, holder };
}

export function isBlocked(result: unknown): result is Blocked {
  return typeof result === 'object' && result !== null && BLOCKED in result;
}

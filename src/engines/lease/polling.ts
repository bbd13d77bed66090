import { jitter } from '../../core/retry.ts';
import type { EngineContext } from './context.ts';
import type { BlockedAnswer } from './messages.ts';

const DEFAULT_POLL_MS = 50;
/** The longest that a lost notice can delay a waiter. */
const LONGEST_SLEEP_MS = 10_000;
/** The front of the queue polls up to this many times as often as the polling interval. */
const MOST_SPEED_UP = 32;

/**
 * Decides how long one waiter sleeps between requests. Without notifications, a waiter aims to ask again about halfway
 * to its turn: often at the front of a queue that is moving, and seldom further back or behind a long hold.
 */
export class PollSchedule {
  readonly #engine: EngineContext;
  #position: number | undefined;
  #askedAt = 0;
  #movedAt = 0;
  /** The time for each place that the waiter last moved up. */
  #handOffMs = 0;

  constructor(engine: EngineContext) {
    this.#engine = engine;
  }

  /** The time until the next request after `answer`, and at most `limitMs`. */
  sleepMs(answer: BlockedAnswer, limitMs = Infinity): number {
    const willBeNotified = answer.is !== 'busy' && this.#engine.protocol.listen?.();
    const intervalMs = willBeNotified ? LONGEST_SLEEP_MS : jitter(this.#intervalMs(answer.position));
    return Math.max(Math.min(intervalMs, answer.retryInMs, limitMs), 1);
  }

  #intervalMs(position: number | undefined): number {
    const { context, protocol } = this.#engine;
    if (context.pollMs !== undefined) return context.pollMs;
    const pollMs = protocol.pollMs ?? DEFAULT_POLL_MS;
    if (position === undefined) return pollMs;

    const now = context.clock.now();
    const placesMoved = (this.#position ?? Infinity) - position;
    if (placesMoved > 0) {
      this.#handOffMs = (now - this.#askedAt) / placesMoved;
      this.#movedAt = now;
    }
    this.#position = position;
    this.#askedAt = now;
    const msPerPlace = Math.max(this.#handOffMs / 2, (now - this.#movedAt) / 2, pollMs / MOST_SPEED_UP);
    return Math.min((position + 1) * msPerPlace, position < 2 ? pollMs : 2 * pollMs);
  }
}

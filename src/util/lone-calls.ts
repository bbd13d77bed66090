/** How many calls in a row must have met no other before the next is expected to be alone too. */
const STREAK = 8;

/**
 * Tells a batcher when not to wait for the end of the tick. While calls come one at a time, the server can then work
 * on a request while this process finishes its own part. A burst that follows costs one more batch.
 */
export class LoneCalls {
  #streak = 0;

  /** Counts a call that found none queued or in flight, or one that did. Returns whether to send it at once. */
  count(isAlone: boolean): boolean {
    this.#streak = isAlone ? this.#streak + 1 : 0;
    return this.#streak > STREAK;
  }
}

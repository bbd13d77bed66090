/** Watching for a turn of the event loop costs an immediate, so watches are some calls and some time apart. */
const CALLS_PER_WATCH = 8;
const MS_PER_WATCH = 2;
const LONGEST_RUN_MS = 10;
/** Ends a run when the clock is faked and stands still. */
const LONGEST_RUN_CALLS = 1000;

/**
 * Keeps a loop of calls that need no I/O from starving the event loop. Such a loop runs on promise callbacks alone,
 * so no timer would fire and no lease be renewed until it ended.
 */
export class StarvationGuard {
  readonly #awaitTurn: () => Promise<void>;
  #calls = 0;
  #watchedSince = -Infinity;
  #nextTurn: Promise<void> | undefined;

  constructor(awaitTurn: () => Promise<void>) {
    this.#awaitTurn = awaitTurn;
  }

  /** Call once for each operation. Returns a promise to await if the event loop is overdue for a turn. */
  check(now: number): Promise<void> | undefined {
    this.#calls++;
    if (this.#nextTurn) {
      const isOverdue = now - this.#watchedSince >= LONGEST_RUN_MS || this.#calls >= LONGEST_RUN_CALLS;
      return isOverdue ? this.#nextTurn : undefined;
    }
    if (this.#calls < CALLS_PER_WATCH) return undefined;
    if (now - this.#watchedSince < MS_PER_WATCH && this.#calls < LONGEST_RUN_CALLS) return undefined;
    this.#watchedSince = now;
    this.#nextTurn = this.#awaitTurn().then(() => {
      this.#nextTurn = undefined;
      this.#calls = 0;
    });
    return undefined;
  }
}

import type { Context } from '../../core/contracts.ts';
import type { Cancel } from '../../util/clock.ts';
import { LinkedList } from '../../util/linked-list.ts';
import type { Call } from './call.ts';

/** No request times out sooner, so a timer this far ahead is early enough for any call that is sent meanwhile. */
export const SHORTEST_TIMEOUT_MS = 1000;
/** While the server is working through our other requests, a call gets up to this many times its timeout. */
const MOST_EXTENSION = 3;

/** Times out the calls that the server leaves unanswered, with one timer for all of them. */
export class CallTimeouts {
  readonly #context: Context;
  readonly #inFlight = new LinkedList<Call>();
  #cancelTimer: Cancel | undefined;

  constructor(context: Context) {
    this.#context = context;
  }

  /** Marks `call` as sent, and watches it until it settles. */
  start(call: Call, now: number): void {
    call.markSent(now, this.#inFlight.add(call));
    this.#cancelTimer ??= this.#context.clock.at(now + SHORTEST_TIMEOUT_MS, () => this.#check());
  }

  close(): void {
    if (!this.#inFlight.isEmpty) return;
    this.#cancelTimer?.();
    this.#cancelTimer = undefined;
  }

  #check(): void {
    const { clock, scheduler } = this.#context;
    const now = clock.now();
    let nextAt = now + SHORTEST_TIMEOUT_MS;
    for (const call of this.#inFlight) {
      const { activeAt, acquisition } = call;
      const deadline = Math.min(
        Math.max(activeAt, scheduler.lastProgressAt) + acquisition.timeoutMs,
        activeAt + MOST_EXTENSION * acquisition.timeoutMs,
      );
      if (deadline <= now) call.timeOut();
      else nextAt = Math.min(nextAt, deadline);
    }
    this.#cancelTimer = this.#inFlight.isEmpty ? undefined : clock.at(nextAt, () => this.#check());
  }
}

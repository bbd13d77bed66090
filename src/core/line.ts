import type { Claim } from './contracts.ts';
import { conflicts, type Mode } from './modes.ts';
import type { Wait } from './wait.ts';

export interface Ticket {
  readonly claim: Claim;
  readonly wait: Wait;
  readonly number: number;
  /** Whether it has been let through to the engine. */
  called: boolean;
  previous: Ticket | undefined;
  next: Ticket | undefined;
}

/**
 * This process's waiters for one name, in order. Only the first of each mode goes to the server, so a
 * thousand callers cost it no more than one, and joining or leaving takes constant time.
 */
export class Line {
  readonly #queues = new Map<Mode, { first: Ticket; last: Ticket }>();
  #issued = 0;
  #blocked: { holder: string | undefined } | undefined;

  get isEmpty(): boolean {
    return this.#queues.size === 0;
  }

  /** Set while the last that any of them heard from the server was "busy". */
  get blocked(): { holder: string | undefined } | undefined {
    return this.#blocked;
  }

  /** Records what the server told the front of the line, and tells those behind that they are waiting. */
  hear(blocked: { holder: string | undefined } | undefined): void {
    const isNews = blocked && !this.#blocked;
    this.#blocked = blocked;
    if (!isNews) return;
    for (const { first } of this.#queues.values()) {
      for (let ticket: Ticket | undefined = first; ticket; ticket = ticket.next) {
        if (!ticket.called) ticket.wait.wake();
      }
    }
  }

  join(claim: Claim, wait: Wait): Ticket {
    const queue = this.#queues.get(claim.mode);
    const previous = queue?.last;
    const ticket: Ticket = { claim, wait, number: this.#issued++, called: false, previous, next: undefined };
    if (queue) {
      queue.last.next = ticket;
      queue.last = ticket;
    } else {
      this.#queues.set(claim.mode, { first: ticket, last: ticket });
      ticket.called = !this.hasRivalAhead(claim, ticket.number);
    }
    return ticket;
  }

  leave({ claim, previous, next }: Ticket): void {
    const queue = this.#queues.get(claim.mode);
    if (previous) previous.next = next;
    if (next) next.previous = previous;
    if (!previous && !next) this.#queues.delete(claim.mode);
    else if (queue && !previous && next) queue.first = next;
    else if (queue && previous && !next) queue.last = previous;

    for (const { first } of this.#queues.values()) {
      if (first.called || this.hasRivalAhead(first.claim, first.number)) continue;
      first.called = true;
      first.wait.wake();
    }
  }

  /** Whether an earlier waiter would be wronged if `claim` went first. */
  hasRivalAhead(claim: Claim, number = Infinity): boolean {
    for (const { first } of this.#queues.values()) {
      if (first.number < number && (claim.limit !== undefined || conflicts(claim.mode, first.claim.mode)))
        return true;
    }
    return false;
  }
}

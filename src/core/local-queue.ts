import { LinkedList, type ListNode } from '../util/linked-list.ts';
import type { Claim } from './contracts.ts';
import { conflicts, type Mode } from './modes.ts';
import type { Wait } from './wait.ts';

/** One waiter's place in a line. */
export interface Ticket {
  readonly claim: Claim;
  readonly wait: Wait;
  readonly number: number;
  /** Whether it has been let through to the engine. */
  called: boolean;
  place: ListNode | undefined;
}

/**
 * This process's waiters for one name, in order. Only the first of each mode goes to the server, so a
 * thousand callers cost it no more than one, and joining or leaving takes constant time.
 */
export class LocalQueue {
  #queues: readonly { readonly mode: Mode; readonly tickets: LinkedList<Ticket> }[] = [];
  #issued = 0;
  #length = 0;
  #blocked: { holder: string | undefined } | undefined;

  get isEmpty(): boolean {
    return this.#length === 0;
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
    for (const { tickets } of this.#queues) for (const { called, wait } of tickets) if (!called) wait.wake();
  }

  join(claim: Claim, wait: Wait): Ticket {
    const tickets = this.#queueFor(claim.mode);
    const called = tickets.isEmpty && !this.hasRivalAhead(claim);
    const ticket: Ticket = { claim, wait, number: this.#issued++, called, place: undefined };
    ticket.place = tickets.add(ticket);
    this.#length++;
    return ticket;
  }

  leave(ticket: Ticket): void {
    ticket.place?.leave();
    this.#length--;
    for (const { tickets } of this.#queues) {
      const { first } = tickets;
      if (!first || first.called || this.hasRivalAhead(first.claim, first.number)) continue;
      first.called = true;
      first.wait.wake();
    }
  }

  /** Whether an earlier waiter would be wronged if `claim` went first. */
  hasRivalAhead(claim: Claim, number = Infinity): boolean {
    for (const { mode, tickets } of this.#queues) {
      const { first } = tickets;
      if (first && first.number < number && (claim.limit !== undefined || conflicts(claim.mode, mode)))
        return true;
    }
    return false;
  }

  #queueFor(mode: Mode): LinkedList<Ticket> {
    for (const queue of this.#queues) if (queue.mode === mode) return queue.tickets;
    const queue = { mode, tickets: new LinkedList<Ticket>() };
    this.#queues = this.#queues.length === 0 ? [queue] : [...this.#queues, queue];
    return queue.tickets;
  }
}

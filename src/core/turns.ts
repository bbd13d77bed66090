import { LinkedList, type ListNode } from '../util/linked-list.ts';
import type { Wait } from './wait.ts';

/** A mutex within the process. Sibling calls under one re-entrant hold use it to exclude each other. */
export class Turns {
  /** The first has the turn. */
  readonly #waits = new LinkedList<Wait>();
  #onIdle: (() => void) | undefined;

  get isIdle(): boolean {
    return this.#waits.isEmpty;
  }

  /** Returns the turn, to be passed to `end`, or `null` if the wait ends first. */
  async take(wait: Wait): Promise<ListNode | null> {
    const turn = this.#waits.add(wait);
    while (this.#waits.first !== wait && !wait.over) {
      wait.blocked();
      await wait.sleep(Infinity);
    }
    if (this.#waits.first === wait) return turn;
    turn.leave();
    return null;
  }

  end(turn: ListNode): void {
    turn.leave();
    this.#waits.first?.wake();
    if (this.isIdle) this.#onIdle?.();
  }

  /** Resolves when the last turn ends. It serves one caller, who has seen that `isIdle` is false. */
  idle(): Promise<void> {
    return new Promise((resolve) => {
      this.#onIdle = resolve;
    });
  }
}

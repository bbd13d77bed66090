import { randomBytes } from 'node:crypto';
import type { Wait } from '../../core/wait.ts';
import type { Inbox } from './ledger.ts';
import { type Notice, parseNotices } from './protocol.ts';

export interface Addressee {
  hear(notice: Notice): void;
}

/** Gives out ids, and takes notices to the acquisitions that they are for. */
export class Switchboard implements Inbox {
  readonly address = randomBytes(12).toString('hex');
  readonly addressees = new Map<string, Addressee>();
  readonly #sleepers = new Map<string, Set<Wait>>();
  #issued = 0;

  newId(): string {
    return `${this.address}.${++this.#issued}`;
  }

  receive(message: string): void {
    for (const notice of parseNotices(message)) this.addressees.get(notice.id)?.hear(notice);
  }

  nudge(key?: string): void {
    const groups = key === undefined ? this.#sleepers.values() : [this.#sleepers.get(key) ?? []];
    for (const waits of groups) for (const wait of waits) wait.wake();
  }

  /** Start before the first request, so that a nudge which overtakes its answer is not missed. */
  watch(key: string, wait: Wait): void {
    this.#sleepers.set(key, (this.#sleepers.get(key) ?? new Set()).add(wait));
  }

  unwatch(key: string, wait: Wait): void {
    const waits = this.#sleepers.get(key);
    if (waits?.delete(wait) && waits.size === 0) this.#sleepers.delete(key);
  }
}

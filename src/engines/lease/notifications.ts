import { randomBytes } from 'node:crypto';
import type { Wait } from '../../core/wait.ts';
import { ChurnMap } from '../../util/churn-map.ts';
import type { Cancel } from '../../util/clock.ts';
import { type Notice, parseNotices } from './messages.ts';
import type { Inbox } from './protocol.ts';

export interface Subscriber {
  hear(notice: Notice): void;
}

/** Gives out ids, and takes notices to the acquisitions that they are for. */
export class NotificationRouter implements Inbox {
  readonly address = randomBytes(12).toString('hex');
  readonly addressees = new ChurnMap<Subscriber>();
  readonly #sleepers = new Map<string, Set<Wait>>();
  #issued = 0;
  #nudges = 0;

  newId(): string {
    return `${this.address}.${++this.#issued}`;
  }

  receive(message: string): void {
    for (const notice of parseNotices(message)) this.addressees.get(notice.id)?.hear(notice);
  }

  /** How many nudges there have been. */
  get nudges(): number {
    return this.#nudges;
  }

  nudge(key?: string): void {
    this.#nudges++;
    const groups = key === undefined ? this.#sleepers.values() : [this.#sleepers.get(key) ?? []];
    for (const waits of groups) for (const wait of waits) wait.wake();
  }

  /** `nudgesBefore` is from before the first request, so that a nudge which overtook its answer is not missed. */
  watch(key: string, wait: Wait, nudgesBefore = this.#nudges): Cancel {
    const waits = this.#sleepers.get(key) ?? new Set();
    this.#sleepers.set(key, waits.add(wait));
    if (nudgesBefore !== this.#nudges) wait.wake();
    return () => {
      if (waits.delete(wait) && waits.size === 0) this.#sleepers.delete(key);
    };
  }
}

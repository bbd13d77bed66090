import { randomBytes } from 'node:crypto';
import type { Wait } from '../../core/wait.ts';
import { ChurnMap } from '../../util/churn-map.ts';
import type { Cancel } from '../../util/clock.ts';
import { KeyedListeners } from '../../util/listeners.ts';
import { type Notice, parseNotices } from './messages.ts';
import type { Inbox } from './protocol.ts';

export interface Subscriber {
  onNotice(notice: Notice): void;
}

/** Issues entry ids, and delivers each notice to the acquisition with its id. */
export class NotificationRouter implements Inbox {
  readonly address = randomBytes(12).toString('hex');
  readonly #subscribers = new ChurnMap<Subscriber>();
  readonly #waiters = new KeyedListeners();
  #issued = 0;
  #wakeUps = 0;

  /** How many times `nudge` has been called. */
  get wakeUps(): number {
    return this.#wakeUps;
  }

  newId(): string {
    return `${this.address}.${++this.#issued}`;
  }

  subscribe(id: string, subscriber: Subscriber): void {
    this.#subscribers.set(id, subscriber);
  }

  unsubscribe(id: string): void {
    this.#subscribers.delete(id);
  }

  receive(message: string): void {
    for (const notice of parseNotices(message)) this.#subscribers.get(notice.id)?.onNotice(notice);
  }

  nudge(key?: string): void {
    this.#wakeUps++;
    if (key === undefined) this.#waiters.notifyAll();
    else this.#waiters.notify(key);
  }

  /** `wakeUpsBefore` is read before the first request, so that a wake-up that overtook its answer is not missed. */
  watch(key: string, wait: Wait, wakeUpsBefore = this.#wakeUps): Cancel {
    if (wakeUpsBefore !== this.#wakeUps) wait.wake();
    return this.#waiters.add(key, () => wait.wake());
  }
}

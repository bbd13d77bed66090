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
  readonly #idPrefix = `${this.address}.`;
  /** By serial number, which unlike an id costs nothing to hash. */
  readonly #subscribers = new ChurnMap<Subscriber, number>();
  readonly #waiters = new KeyedListeners();
  #issued = 0;
  #wakeUps = 0;

  /** How many times `nudge` has been called. */
  get wakeUps(): number {
    return this.#wakeUps;
  }

  nextSerial(): number {
    return ++this.#issued;
  }

  idOf(serial: number): string {
    return this.#idPrefix + serial;
  }

  subscribe(serial: number, subscriber: Subscriber): void {
    this.#subscribers.set(serial, subscriber);
  }

  unsubscribe(serial: number): void {
    this.#subscribers.delete(serial);
  }

  receive(message: string): void {
    for (const notice of parseNotices(message)) {
      if (!notice.id.startsWith(this.#idPrefix)) continue;
      this.#subscribers.get(Number(notice.id.slice(this.#idPrefix.length)))?.onNotice(notice);
    }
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

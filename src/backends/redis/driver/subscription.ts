import type { Clock } from '../../../core/clock.ts';
import { isOutage } from '../../../core/errors.ts';
import { answered, backOffMs } from '../../../core/retry.ts';
import { type Connection, OwnConnection } from './connection.ts';

/** How long a server that denies SUBSCRIBE is left in peace. */
const AFTER_REFUSAL_MS = 60_000;

export interface Subscriber {
  receive(message: string): void;
  /** The subscription has begun or ended, so a message may have been missed. */
  nudge(): void;
}

/** One channel, on a connection of its own. Any node of a Cluster will do, since all get every message. */
export class Subscription {
  readonly #clock: Clock;
  readonly #connection: OwnConnection;
  readonly #channel: string;
  readonly #subscriber: Subscriber;
  #isLive = false;
  #nextTryAt = -Infinity;
  #failures = 0;

  constructor(clock: Clock, beside: Connection, channel: string, subscriber: Subscriber) {
    const create = () => beside.use((client) => client.duplicate(true));
    this.#clock = clock;
    this.#connection = new OwnConnection(clock, create, () => this.#setLive(false));
    this.#channel = channel;
    this.#subscriber = subscriber;
  }

  /** Says whether messages are arriving, and if not sets about subscribing. */
  listen(): boolean {
    if (!this.#isLive && this.#clock.now() >= this.#nextTryAt) void this.#subscribe();
    return this.#isLive;
  }

  close(): void {
    this.#connection.close();
  }

  async #subscribe(): Promise<void> {
    const hear = (message: string): void => this.#subscriber.receive(message);
    this.#nextTryAt = Infinity;
    try {
      await this.#connection.use((client) => answered(this.#clock, client.subscribe(this.#channel, hear)));
      this.#failures = 0;
      this.#nextTryAt = -Infinity;
      this.#setLive(true);
    } catch (error) {
      this.#nextTryAt =
        this.#clock.now() + (isOutage(error) ? backOffMs(++this.#failures) : AFTER_REFUSAL_MS);
      this.#connection.reset();
    }
  }

  #setLive(isLive: boolean): void {
    if (isLive === this.#isLive) return;
    this.#isLive = isLive;
    this.#subscriber.nudge();
  }
}

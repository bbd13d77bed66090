import type { Inbox } from '../../engines/lease/index.ts';
import { PostgresLink, type Route } from './link.ts';

const RETRY_MS = 1000;

/** A connection that listens on one channel. Behind a transaction pooler none can, and waiters poll. */
export class Listener {
  readonly #route: Route;
  readonly #channel: string;
  #link: PostgresLink | undefined;
  /** `Infinity` while a connection is open or opening, and for good once there is no point in one. */
  #nextTryAt = -Infinity;
  #isClosed = false;

  constructor(route: Route, channel: string) {
    this.#route = route;
    this.#channel = channel;
  }

  listen(inbox: Inbox): boolean {
    if (!this.#isClosed && this.#route.clock.now() >= this.#nextTryAt) {
      this.#nextTryAt = Infinity;
      this.#open(inbox).catch(() => this.#backOff());
    }
    return this.#link !== undefined;
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    await this.#link?.close();
  }

  async #open(inbox: Inbox): Promise<void> {
    const onLost = (): void => {
      void this.#link?.close();
      this.#link = undefined;
      this.#backOff();
      inbox.nudge();
    };
    const link = await PostgresLink.open(this.#route, onLost, async (opened) => {
      if (!opened.server.keepsSession) return;
      await opened.configure({ idle_session_timeout: 0 });
      await opened.run({ text: `LISTEN ${this.#channel}` });
    });
    if (this.#isClosed || !link.server.keepsSession) return link.close();
    link.onNotice = (_, message) => inbox.receive(message);
    this.#link = link;
    inbox.nudge();
  }

  #backOff(): void {
    this.#nextTryAt = this.#route.clock.now() + RETRY_MS;
  }
}

import { isTransient } from '../core/errors.ts';
import { backOffMs } from '../core/retry.ts';
import type { Cancel, Clock } from '../util/clock.ts';
import { ClientHandle, type Connector } from './connector.ts';

/** A subscription costs the server a connection, so it ends once nobody has waited for this long. */
const IDLE_MS = 30_000;
/** The pause after a permanent error, such as a denied `SUBSCRIBE`. Waiters poll meanwhile. */
const AFTER_PERMANENT_ERROR_MS = 60_000;
/** A channel that is lost sooner than this does not reset the back-off. */
const STABLE_MS = 1000;

/**
 * A channel on which the server pushes messages. It opens when somebody waits, reopens with a back-off after it
 * is lost, and closes when idle. Its connector's `connect` resolves once messages are arriving.
 */
export class Subscription {
  readonly #connector: Connector<unknown>;
  readonly #clock: Clock;
  readonly #onChange: () => void;
  #handle: ClientHandle<unknown> | undefined;
  #isLive = false;
  #failures = 0;
  #reopenAt = -Infinity;
  #wantedUntil = -Infinity;
  /** Of the idle check while it is live, and of the reopening while it is not. */
  #cancelTimer: Cancel | undefined;

  /** `onChange` is called when messages start or stop arriving. One may have been missed then. */
  constructor(connector: Connector<unknown>, clock: Clock, onChange: () => void) {
    this.#connector = connector;
    this.#clock = clock;
    this.#onChange = onChange;
  }

  /** Says whether messages are arriving, and opens the channel if they are not. Call it before each sleep. */
  listen(): boolean {
    const now = this.#clock.now();
    this.#wantedUntil = now + IDLE_MS;
    if (!this.#handle && now >= this.#reopenAt) this.#open();
    return this.#isLive;
  }

  /** Opens the channel, and keeps it open until `close()`. It takes the place of calling `listen`. */
  keepOpen(): void {
    this.#wantedUntil = Infinity;
    this.#open();
  }

  close(): Promise<void> {
    this.#isLive = false;
    return this.#end(Infinity);
  }

  #open(): void {
    this.#cancelTimer?.();
    let stableAt = Infinity;
    const fail = (error: unknown): void => {
      if (this.#handle !== handle) return;
      if (this.#clock.now() >= stableAt) this.#failures = 0;
      const isPermanent = error !== undefined && !isTransient(this.#connector.classify(error));
      void this.#end(
        isPermanent ? AFTER_PERMANENT_ERROR_MS : backOffMs(++this.#failures, this.#clock.backOff),
      );
      // A waiter with a long `poll` would not call `listen` again in time.
      if (this.#reopenAt < this.#wantedUntil)
        this.#cancelTimer = this.#clock.at(this.#reopenAt, () => this.#open());
    };
    const handle = new ClientHandle(this.#connector, this.#clock, fail);
    this.#handle = handle;
    handle.connected.then(() => {
      if (this.#handle !== handle) return;
      stableAt = this.#clock.now() + STABLE_MS;
      this.#isLive = true;
      this.#closeIfIdle();
      this.#onChange();
    }, fail);
  }

  #closeIfIdle(): void {
    if (this.#wantedUntil === Infinity) return;
    if (this.#clock.now() < this.#wantedUntil) {
      this.#cancelTimer = this.#clock.at(this.#wantedUntil, () => this.#closeIfIdle());
    } else {
      this.#failures = 0;
      void this.#end(0);
    }
  }

  async #end(pauseMs: number): Promise<void> {
    const handle = this.#handle;
    const wasLive = this.#isLive;
    this.#handle = undefined;
    this.#isLive = false;
    this.#reopenAt = this.#clock.now() + pauseMs;
    this.#cancelTimer?.();
    if (wasLive) this.#onChange();
    await handle?.close();
  }
}

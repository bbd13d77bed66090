import { LockError } from '../core/errors.ts';
import { withTimeout } from '../core/retry.ts';
import type { Clock } from '../util/clock.ts';
import { ignore } from '../util/errors.ts';
import type { Classify } from './errors.ts';

const CLOSE_TIMEOUT_MS = 1000;

/** How to make one client of a server. The kit decides when to connect, give up, replace and close. */
export interface Connector<Client> {
  /** Makes a client, or returns the user's. It sets no timer and does not retry. */
  connect(scope: ConnectScope): Client | Promise<Client>;
  readonly classify: Classify;
  /**
   * Whether the client is useless after this failure of a request. `isTimeout` says that it went unanswered.
   * Default: never, which suits a driver that manages its own sockets.
   */
  isBroken?(error: LockError, isTimeout: boolean): boolean;
  /**
   * Set for a driver that works on the event loop, as SQLite's do. It says that a request failed, with no effect,
   * because the database was in use. The kit lets the loop turn between requests, and waits out a busy database.
   */
  readonly isBusy?: ((error: unknown) => boolean) | undefined;
  /** How long the server may be silent. Default: 10 s. */
  readonly timeoutMs?: number | undefined;
}

/** Lets `connect` register how to close its client, and report that the client has ended. */
export interface ConnectScope {
  /**
   * Registers how to close the client. Call it as soon as there is a socket, so that an attempt that hangs can be
   * ended. Register nothing for a user's own client, which must stay open. `destroy` is called after `close` has
   * settled or timed out.
   */
  onClose(close: () => unknown, destroy?: () => unknown): void;
  /** Reports that the client has ended, or must not be used again. It is closed, and the next request reconnects. */
  lost(cause?: unknown): void;
}

/** One client, from the start of its connecting until it is closed. */
export class ClientHandle<Client> {
  /** Rejects with a `LockError`, and has then closed what was opened. */
  readonly connected: Promise<Client>;
  /** Set once it has connected. */
  client: Client | undefined;
  readonly #clock: Clock;
  readonly #closers: (() => unknown)[] = [];
  readonly #destroyers: (() => unknown)[] = [];
  #closing: Promise<void> | undefined;

  /** `onLost` is called at most once, and not after `close()`. */
  constructor(connector: Connector<Client>, clock: Clock, onLost: (cause: unknown) => void) {
    this.#clock = clock;
    const scope: ConnectScope = {
      onClose: (close, destroy) => {
        this.#closers.push(close);
        if (destroy) this.#destroyers.push(destroy);
        if (this.#closing) void this.#runClosers();
      },
      lost: (cause) => {
        if (this.#closing) return;
        void this.close();
        onLost(cause);
      },
    };
    // A driver's constructor may throw, and may report a loss before this constructor has returned.
    const connecting = Promise.resolve().then(() => connector.connect(scope));
    this.connected = withTimeout(clock, connecting).then(
      (client) => {
        this.client = client;
        return client;
      },
      (error: unknown) => {
        void this.close();
        throw connector.classify(error);
      },
    );
  }

  get isClosed(): boolean {
    return this.#closing !== undefined;
  }

  /** Never rejects, and does not wait long for a silent server. */
  close(): Promise<void> {
    if (this.#closing) return this.#closing;
    // Set first, since closing a client can make it report its own loss.
    this.#closing = Promise.resolve();
    if (this.#closers.length > 0) this.#closing = this.#runClosers();
    return this.#closing;
  }

  async #runClosers(): Promise<void> {
    const closed = Promise.all(this.#closers.splice(0).reverse().map(attempt)).then(ignore);
    await this.#clock.within(CLOSE_TIMEOUT_MS, closed, ignore);
    for (const destroy of this.#destroyers.splice(0)) void attempt(destroy);
  }
}

/** The error for a request that is made after `close()`. */
export function closedError(): LockError {
  return new LockError('CLOSED', 'these locks have been closed');
}

async function attempt(close: () => unknown): Promise<void> {
  try {
    await close();
  } catch {
    // The client is being discarded, so there is nothing more to do about it.
  }
}

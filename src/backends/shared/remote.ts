import { LockError, permanentError } from '../../core/errors.ts';
import { withTimeout } from '../../core/retry.ts';
import { Clock } from '../../util/clock.ts';
import { ignore } from '../../util/errors.ts';

/** How to reach a service through a driver that manages its own connections. */
export interface Service<Client> {
  /** `close` is left out for a client that is the user's. */
  open(): Promise<{ client: Client; close?(): unknown }>;
  /** Tells an outage from a refusal, and gives the remedy. */
  explain(error: unknown): LockError;
}

const LONGEST_GOODBYE_MS = 1000;

/** A client that is opened on first need, and whose requests all end in time, with a `LockError` if they fail. */
export class Remote<Client> {
  readonly #service: Service<Client>;
  readonly #clock: Clock;
  readonly #pending = new Set<AbortController>();
  #opened: ReturnType<Service<Client>['open']> | undefined;
  #isClosed = false;

  constructor(service: Service<Client>, clock = new Clock()) {
    this.#service = service;
    this.#clock = clock;
  }

  /** The signal aborts when the request has taken too long, and on `close()`. */
  async use<T>(request: (client: Client, signal: AbortSignal) => Promise<T>): Promise<T> {
    if (this.#isClosed) throw permanentError('the connection has been closed');
    const controller = new AbortController();
    this.#pending.add(controller);
    try {
      const answer = this.#open().then(({ client }) => {
        controller.signal.throwIfAborted();
        return request(client, controller.signal);
      });
      return await withTimeout(this.#clock, answer);
    } catch (error) {
      controller.abort();
      throw error instanceof LockError ? error : this.#service.explain(error);
    } finally {
      this.#pending.delete(controller);
    }
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    for (const controller of this.#pending) controller.abort();
    const closed = this.#opened?.then((opened) => opened.close?.()).catch(ignore);
    if (closed) await this.#clock.within(LONGEST_GOODBYE_MS, closed, ignore);
  }

  #open(): ReturnType<Service<Client>['open']> {
    this.#opened ??= this.#service.open().catch((error: unknown) => {
      this.#opened = undefined;
      throw error;
    });
    return this.#opened;
  }
}

/** Opens a service for one job, as a `Setup` does. */
export async function withRemote<Client, T>(
  service: Service<Client>,
  job: (remote: Remote<Client>) => Promise<T>,
): Promise<T> {
  const remote = new Remote(service);
  try {
    return await job(remote);
  } finally {
    await remote.close();
  }
}

/** Whether a system error's code says that the server's certificate was rejected, which no retry cures. */
export function isBadCertificate(code: unknown): boolean {
  return /CERT|UNABLE_TO_VERIFY/.test(String(code));
}

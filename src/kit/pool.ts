import { isTransient, type LockError } from '../core/errors.ts';
import type { Clock } from '../util/clock.ts';
import { Fifo } from '../util/fifo.ts';
import { type Connector, closedError } from './connector.ts';
import { type Connection, LazyClient, type RequestScope } from './lazy-client.ts';

const IDLE_MS = 10_000;
/** How long the pool keeps to one connection after the server has said that it has too many. */
const SHORTAGE_MS = 30_000;

export interface PoolConnector<Client> extends Connector<Client> {
  /** Whether connecting failed because the server, or this login, has too many connections. */
  isTooManyConnections?(error: LockError): boolean;
}

interface Waiter<Client> {
  resolve(client: LazyClient<Client>): void;
  reject(error: unknown): void;
}

/**
 * A few clients that each serve one request at a time, as SQL connections do. They connect on need, and close
 * when idle or after a transient failure. Its queue is bounded by the scheduler in front of it.
 */
export class ClientPool<Client> implements Connection<Client> {
  readonly #connector: PoolConnector<Client>;
  readonly #clock: Clock;
  readonly #all: readonly LazyClient<Client>[];
  /** The last one was used last, so a quiet spell needs only that one. */
  readonly #free: LazyClient<Client>[];
  readonly #waiting = new Fifo<Waiter<Client>>();
  readonly #onShortage: (() => void) | undefined;
  #shortUntil = 0;

  /** `onShortage` is called when the server says that it has too many connections. */
  constructor(connector: PoolConnector<Client>, clock: Clock, size: number, onShortage?: () => void) {
    const pooled: Connector<Client> = {
      ...connector,
      connect: (scope) => connector.connect(scope),
      isBroken: (error, isTimeout) => {
        if (isTimeout) this.#rejectWaiting(error);
        return connector.isBroken?.(error, isTimeout) ?? isTransient(error);
      },
    };
    this.#connector = connector;
    this.#clock = clock;
    this.#onShortage = onShortage;
    this.#all = Array.from({ length: size }, () => new LazyClient(pooled, clock, IDLE_MS));
    this.#free = [...this.#all];
  }

  async use<T>(request: (client: Client, scope: RequestScope) => Promise<T>): Promise<T> {
    const client =
      this.#takeFree() ??
      (await new Promise<LazyClient<Client>>((resolve, reject) => this.#waiting.push({ resolve, reject })));
    const wasConnected = client.isConnected;
    try {
      return await client.use(request);
    } catch (error) {
      if (client.isConnected) throw error;
      if (!this.#connector.isTooManyConnections?.(error as LockError)) {
        this.#onBroken(error, wasConnected);
        throw error;
      }
      this.#shortUntil = this.#clock.now() + SHORTAGE_MS;
      this.#onShortage?.();
      if (this.#busyCount === 1 && !this.#all.some(({ isConnected }) => isConnected)) throw error;
    } finally {
      this.#release(client);
    }
    // The request was not sent, so it can queue for a connection that the server did accept.
    return this.use(request);
  }

  async close(): Promise<void> {
    this.#rejectWaiting(closedError());
    await Promise.all(this.#all.map((client) => client.close()));
  }

  get #busyCount(): number {
    return this.#all.length - this.#free.length;
  }

  get #isShort(): boolean {
    if (this.#shortUntil !== 0 && this.#clock.now() >= this.#shortUntil) this.#shortUntil = 0;
    return this.#shortUntil !== 0;
  }

  #takeFree(): LazyClient<Client> | undefined {
    return this.#isShort && this.#busyCount > 0 ? undefined : this.#free.pop();
  }

  #release(client: LazyClient<Client>): void {
    if (client.isConnected) this.#free.push(client);
    else this.#free.unshift(client);
    if (this.#isShort) for (const spare of this.#free.slice(0, -1)) void spare.reset();
    while (this.#waiting.length > 0) {
      const next = this.#takeFree();
      if (!next) return;
      this.#waiting.shift()?.resolve(next);
    }
  }

  #onBroken(error: unknown, wasConnected: boolean): void {
    // The idle ones have probably broken too, and each would cost a caller one of its retries.
    if (wasConnected) for (const idle of this.#free) void idle.reset();
    else if (isTransient(error)) this.#rejectWaiting(error);
  }

  /** After a timeout, queued requests may have lost their callers. The engine retries those that are still wanted. */
  #rejectWaiting(error: unknown): void {
    while (this.#waiting.length > 0) this.#waiting.shift()?.reject(error);
  }
}

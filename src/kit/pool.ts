import { isTransient } from '../core/errors.ts';
import type { Clock } from '../util/clock.ts';
import { Fifo } from '../util/fifo.ts';
import type { Connector } from './connector.ts';
import { type Connection, LazyClient, type RequestScope } from './lazy-client.ts';

const IDLE_MS = 10_000;

/**
 * A few clients that each serve one request at a time, as SQL connections do. They connect on need, and close
 * when idle or after a transient failure. Its queue is bounded by the scheduler in front of it.
 */
export class ClientPool<Client> implements Connection<Client> {
  readonly #all: readonly LazyClient<Client>[];
  /** The last one was used last, so a quiet spell needs only that one. */
  readonly #free: LazyClient<Client>[];
  readonly #waiting = new Fifo<(client: LazyClient<Client>) => void>();

  constructor(connector: Connector<Client>, clock: Clock, size: number) {
    const pooled: Connector<Client> = {
      ...connector,
      connect: (scope) => connector.connect(scope),
      isBroken: connector.isBroken ?? isTransient,
    };
    this.#all = Array.from({ length: size }, () => new LazyClient(pooled, clock, IDLE_MS));
    this.#free = [...this.#all];
  }

  async use<T>(request: (client: Client, scope: RequestScope) => Promise<T>): Promise<T> {
    const client =
      this.#free.pop() ?? (await new Promise<LazyClient<Client>>((resolve) => this.#waiting.push(resolve)));
    const wasConnected = client.isConnected;
    try {
      return await client.use(request);
    } catch (error) {
      // The idle ones have probably broken too, and each would cost a caller one of its retries.
      if (wasConnected && !client.isConnected) for (const idle of this.#free) void idle.reset();
      throw error;
    } finally {
      const next = this.#waiting.shift();
      if (next) next(client);
      else if (client.isConnected) this.#free.push(client);
      else this.#free.unshift(client);
    }
  }

  async close(): Promise<void> {
    await Promise.all(this.#all.map((client) => client.close()));
  }
}

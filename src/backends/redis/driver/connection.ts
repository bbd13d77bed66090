import type { Clock } from '../../../core/clock.ts';
import { ignore, messageOf, refusal } from '../../../core/errors.ts';
import { answered } from '../../../core/retry.ts';
import type { Client, OwnClient } from './client.ts';
import { isFromReplica, toLockError } from './errors.ts';

/** After this long without an answer, the next request gets a new connection. */
const LONGEST_SILENCE_MS = 5000;

/** The way to one server, Cluster or set of Sentinels. It rejects only with `LockError`. */
export interface Connection {
  use<T>(work: (client: Client) => Promise<T>): Promise<T>;
  close(): void;
}

/** The user's own client, which connects, reconnects and closes as they have arranged. */
export function borrow(client: Client): Connection {
  return {
    use: (work) =>
      work(client).catch((error: unknown) => {
        const failure = toLockError(error);
        throw client.isClosed() ? refusal('the Redis client is closed; connect it', failure.cause) : failure;
      }),
    close: ignore,
  };
}

/** One client, from its making until it ends. */
interface Life {
  readonly connected: Promise<OwnClient>;
  client?: OwnClient;
  isReady?: boolean;
  /** When one of the requests that are now pending was sent. Watching one at a time finds a hang soon enough. */
  askedAt?: number | undefined;
}

/** A connection of our own, made on first need and again whenever it has ended. */
export class OwnConnection implements Connection {
  readonly #clock: Clock;
  readonly #create: () => Promise<OwnClient>;
  readonly #onEnd: () => void;
  #life: Life | undefined;
  #isClosed = false;

  constructor(clock: Clock, create: () => Promise<OwnClient>, onEnd: () => void = ignore) {
    this.#clock = clock;
    this.#create = create;
    this.#onEnd = onEnd;
  }

  async use<T>(work: (client: OwnClient) => Promise<T>): Promise<T> {
    if (this.#isClosed) throw refusal('the connection has been closed');
    const now = this.#clock.now();
    if (now - (this.#life?.askedAt ?? now) > LONGEST_SILENCE_MS) this.reset();
    this.#life ??= this.#begin();
    const life = this.#life;
    const isWatched = life.isReady && life.askedAt === undefined;
    if (isWatched) life.askedAt = now;
    try {
      return await work((life.isReady && life.client) || (await life.connected));
    } catch (error) {
      // After a failover, a new connection finds the new primary.
      if (!life.isReady || isFromReplica(messageOf(error))) this.#end(life);
      throw toLockError(error);
    } finally {
      if (isWatched) life.askedAt = undefined;
    }
  }

  /** Ends the present connection, if there is one. */
  reset(): void {
    this.#end(this.#life);
  }

  close(): void {
    this.#isClosed = true;
    this.reset();
  }

  #begin(): Life {
    const connect = async (client: OwnClient): Promise<OwnClient> => {
      if (this.#life !== life) throw refusal('the connection has been closed');
      life.client = client;
      await client.connect(() => this.#end(life));
      life.isReady = true;
      return client;
    };
    const life: Life = { connected: answered(this.#clock, this.#create().then(connect)) };
    return life;
  }

  #end(life: Life | undefined): void {
    if (!life || life !== this.#life) return;
    this.#life = undefined;
    life.client?.close();
    this.#onEnd();
  }
}

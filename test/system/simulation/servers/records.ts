// Records with a conditional write: a lease back end by themselves, and the store of tokens and recipes for the others.
import type { Stored } from '../../../../src/core/store.ts';
import type { Inbox, LeaseStore } from '../../../../src/engines/lease/index.ts';
import type { Client, Network } from '../network.ts';

/** The wall clock at the start of every schedule. */
export const EPOCH_MS = Date.UTC(2030, 0);

/** Sends each message to every client that listens. */
export class Channel {
  readonly #network: Network;
  readonly #inboxes = new Map<Inbox, Client>();

  constructor(network: Network) {
    this.#network = network;
  }

  listen(client: Client, inbox: Inbox): boolean {
    this.#inboxes.set(inbox, client);
    return true;
  }

  publish(message: string): void {
    for (const [inbox, client] of this.#inboxes) this.#network.push(client, () => inbox.receive(message));
  }
}

export class Records {
  readonly stored = new Map<string, Stored>();
  readonly #network: Network;
  readonly #channel: Channel | undefined;
  readonly #maxClockSkewMs: number | undefined;
  #lastVersion = 0;
  #lastToken = 0;

  /** With `maxClockSkewMs` the server has no clock, and takes the time from each request. */
  constructor(network: Network, channel?: Channel, maxClockSkewMs?: number) {
    this.#network = network;
    this.#channel = channel;
    this.#maxClockSkewMs = maxClockSkewMs;
  }

  storeFor(client: Client): LeaseStore {
    const network = this.#network;
    const maxClockSkewMs = this.#maxClockSkewMs;
    const skewMs = network.random.between(-0.5, 0.5) * (maxClockSkewMs ?? 0);
    const call = <T>(serve: (now: number) => T): Promise<T> => {
      const sentAt = maxClockSkewMs === undefined ? undefined : network.scheduler.now + skewMs;
      return network.call(client, () => serve(EPOCH_MS + (sentAt ?? network.scheduler.now)));
    };
    const snapshot = (key: string, now: number) => ({ stored: this.stored.get(key), now: Math.floor(now) });
    return {
      maxClockSkewMs,
      pollMs: network.leaseMs / 4,
      ready: async () => {},
      close: async () => {},
      scan() {
        throw new Error('the simulation does not list records');
      },
      nextToken: () => call(() => this.nextToken()),
      read: (key) => call((now) => snapshot(key, now)),
      write: (key, version, { body, message }) =>
        call((now) => {
          const applied = this.hasVersion(key, version);
          if (applied && body === undefined) this.stored.delete(key);
          else if (applied)
            this.stored.set(key, { body, version: `${++this.#lastVersion}`, writtenAt: Math.ceil(now) });
          if (applied && message) this.#channel?.publish(message);
          return { applied, current: network.random.chance(0.8) ? snapshot(key, now) : undefined };
        }),
      listen: (inbox) => this.#channel?.listen(client, inbox) ?? false,
    };
  }

  hasVersion(key: string, version: string | undefined): boolean {
    return this.stored.get(key)?.version === version;
  }

  nextToken(): number {
    return ++this.#lastToken;
  }
}

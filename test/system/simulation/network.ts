// A store in memory, behind a network that delays, drops, duplicates and reorders.
import { transientError } from '../../../src/core/errors.ts';
import type { Inbox, LeaseStore } from '../../../src/engines/lease/index.ts';
import type { Random } from '../torture/random.ts';
import type { Actor, Scheduler } from './scheduler.ts';

export interface Client extends Actor {
  cutOffUntil: number;
  /** How far its wall clock is from the truth. It matters only where the server has no clock. */
  skewMs: number;
}

export class Network {
  readonly records = new Map();
  /** The chance that a message meets a fault. */
  trouble: number;
  /** The longest that a message takes when it meets none. */
  latencyMs = 3;
  readonly #scheduler: Scheduler;
  readonly #random: Random;
  readonly #leaseMs: number;
  readonly #maxClockSkewMs: number | undefined;
  readonly #pushes: boolean;
  readonly #listeners = new Map<Client, Inbox>();
  #lastVersion = 0;
  #lastToken = 0;

  constructor(scheduler: Scheduler, random: Random, leaseMs: number) {
    this.#scheduler = scheduler;
    this.#random = random;
    this.#leaseMs = leaseMs;
    this.trouble = random.pick([0, 0.03, 0.1, 0.3]);
    this.#maxClockSkewMs = random.pick([undefined, undefined, leaseMs / 2]);
    this.#pushes = random.chance(0.7);
  }

  newClient(): Client {
    const skewMs = this.#random.between(-0.5, 0.5) * (this.#maxClockSkewMs ?? 0);
    return { stoppedUntil: 0, cutOffUntil: 0, skewMs };
  }

  storeFor(client: Client): LeaseStore {
    const { records } = this;
    const scheduler = this.#scheduler;
    const time = () => (this.#maxClockSkewMs === undefined ? undefined : scheduler.now + client.skewMs);
    const snapshot = (key: string, now = scheduler.now) => ({ stored: records.get(key), now });
    return {
      maxClockSkewMs: this.#maxClockSkewMs,
      pollMs: this.#leaseMs / 4,
      ready: async () => {},
      close: async () => {},
      scan: () => assertUnused('scan'),
      nextToken: () => this.#call(client, () => ++this.#lastToken),
      read: (key) => {
        const now = time();
        return this.#call(client, () => snapshot(key, now));
      },
      write: (key, version, { body, message }) => {
        const now = time();
        return this.#call(client, () => {
          const applied = records.get(key)?.version === version;
          if (applied && body === undefined) records.delete(key);
          else if (applied)
            records.set(key, { body, version: `${++this.#lastVersion}`, writtenAt: now ?? scheduler.now });
          if (applied && message) this.#announce(message);
          return { applied, current: this.#random.chance(0.8) ? snapshot(key, now) : undefined };
        });
      },
      listen: (inbox) => {
        if (this.#pushes) this.#listeners.set(client, inbox);
        return this.#pushes;
      },
    };
  }

  #announce(message: string): void {
    for (const [client, inbox] of this.#listeners) this.#send(client, () => inbox.receive(message), client);
  }

  /** The answer is to the first copy that arrives, and may come after the caller has been told of an outage. */
  #call<T>(client: Client, serve: () => T): Promise<T> {
    return new Promise((resolve, reject) => {
      const giveUpMs = this.trouble > 0 ? this.#random.between(0.05, 2) * this.#leaseMs : 2 * this.#leaseMs;
      const cancel = this.#scheduler.after(
        giveUpMs,
        () => reject(transientError('the request timed out')),
        client,
      );
      let isServed = false;
      this.#send(client, () => {
        const answer = serve();
        const deliver = () => {
          cancel();
          resolve(answer);
        };
        if (!isServed) this.#send(client, deliver, client);
        isServed = true;
      });
    });
  }

  #send(client: Client, deliver: () => void, to?: Actor): void {
    const random = this.#random;
    if (this.#scheduler.now < client.cutOffUntil) return;
    const fault = random.chance(this.trouble) && random.pick(['delay', 'delay', 'drop', 'duplicate']);
    const lateMs = () => random.next() ** 2 * 1.5 * this.#leaseMs;
    if (fault !== 'drop')
      this.#scheduler.after(fault === 'delay' ? lateMs() : random.between(0.1, this.latencyMs), deliver, to);
    if (fault === 'duplicate') this.#scheduler.after(lateMs(), deliver, to);
  }
}

function assertUnused(method: string): never {
  throw new Error(`the simulation does not expect ${method}`);
}

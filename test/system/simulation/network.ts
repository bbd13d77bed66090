// The links between clients and a server, which delay, drop, repeat and reorder messages.
import { transientError } from '../../../src/core/errors.ts';
import type { Random } from '../../support/random.ts';
import type { Actor, Scheduler } from './scheduler.ts';

/** A process, as the network and the server see it. */
export interface Client extends Actor {
  readonly name: string;
  cutOffUntil: number;
  /** Added to the time of each of its messages. */
  readonly distanceMs: number;
}

export function newClient(name: string, distanceMs = 0): Client {
  return { name, stoppedUntil: 0, cutOffUntil: 0, distanceMs };
}

export class Network {
  readonly scheduler: Scheduler;
  readonly random: Random;
  readonly leaseMs: number;
  /** The chance that a message meets a fault. */
  faultRate = 0;
  /** The longest that a message takes when it meets none. */
  latencyMs = 3;

  constructor(scheduler: Scheduler, random: Random, leaseMs: number) {
    this.scheduler = scheduler;
    this.random = random;
    this.leaseMs = leaseMs;
  }

  /**
   * A request and its answer, either of which can be lost. The request can arrive after the caller has been told that
   * it failed, and with `mayRepeat` it can arrive twice.
   */
  call<T>(client: Client, serve: () => T, mayRepeat = true): Promise<T> {
    const { scheduler, random, leaseMs } = this;
    return new Promise((resolve, reject) => {
      const deadline = scheduler.now + leaseMs * (this.faultRate > 0 ? random.between(0.05, 2) : 2);
      const send = (deliver: () => void, to?: Actor) => {
        const arrival = this.#arrival(client);
        if (arrival > deadline)
          scheduler.at(deadline, () => reject(transientError('the request timed out')), client);
        if (arrival < Infinity) scheduler.at(arrival, deliver, to);
        return arrival;
      };
      const arrival = send(() => {
        const answer = serve();
        send(() => resolve(answer), client);
      });
      if (mayRepeat && arrival < Infinity && this.#isRepeated())
        scheduler.at(arrival + this.#longDelayMs(), serve);
    });
  }

  /** A notification, which can be lost or arrive twice. */
  push(client: Client, deliver: () => void): void {
    const arrival = this.#arrival(client);
    if (arrival === Infinity) return;
    this.scheduler.at(arrival, deliver, client);
    if (this.#isRepeated()) this.scheduler.at(arrival + this.#longDelayMs(), deliver, client);
  }

  /** A message on a TCP connection. It arrives once, however late, unless the client is cut off for good. */
  stream(client: Client, to: 'server' | 'client', deliver: () => void): void {
    const { scheduler } = this;
    if (client.cutOffUntil === Infinity) return;
    const delayMs = this.hasFault() ? this.#longDelayMs() : this.#shortDelayMs();
    const arrival = Math.max(scheduler.now, client.cutOffUntil) + client.distanceMs + delayMs;
    scheduler.at(arrival, deliver, to === 'client' ? client : undefined);
  }

  /** Returns `true` as often as `share` of the faults happen. */
  hasFault(share = 1): boolean {
    return this.faultRate > 0 && this.random.chance(this.faultRate * share);
  }

  /** `Infinity` for a message that is lost. */
  #arrival(client: Client): number {
    const { now } = this.scheduler;
    if (now < client.cutOffUntil || this.hasFault(0.25)) return Infinity;
    return now + client.distanceMs + (this.hasFault(0.5) ? this.#longDelayMs() : this.#shortDelayMs());
  }

  #isRepeated(): boolean {
    return this.hasFault(0.25);
  }

  #shortDelayMs(): number {
    return this.random.between(0.1, this.latencyMs);
  }

  #longDelayMs(): number {
    return this.random.next() ** 2 * 1.5 * this.leaseMs;
  }
}

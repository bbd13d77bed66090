// The two kinds of server that the lease engine runs on.
import type { Context, Engine } from '../../../../src/core/contracts.ts';
import { describeRecord, leaseEngine, storeEngine } from '../../../../src/engines/lease/index.ts';
import {
  type Answer,
  formatNotices,
  type LockRecord,
  type Request,
} from '../../../../src/engines/lease/messages.ts';
import { EMPTY, step } from '../../../../src/engines/lease/step.ts';
import type { Client, Network } from '../network.ts';
import { Channel, EPOCH_MS, Records } from './records.ts';
import type { Server, Surroundings } from './server.ts';

/** A store with a conditional write, as a SQL table is. It may lack notifications, or a clock. */
export class StoreServer implements Server {
  readonly leaseMs: number;
  readonly canExtend = true;
  readonly clockSkewMs: number | undefined;
  readonly faults = {};
  readonly records: Records;

  constructor({ network }: Surroundings) {
    const { random, leaseMs } = network;
    this.leaseMs = leaseMs;
    this.clockSkewMs = random.pick([undefined, undefined, leaseMs / 2]);
    this.records = new Records(
      network,
      random.chance(0.7) ? new Channel(network) : undefined,
      this.clockSkewMs,
    );
  }

  open(context: Context, client: Client): Engine {
    return storeEngine(context, this.records.storeFor(client));
  }

  leftovers(): string[] {
    return [...this.records.stored.keys()].filter((key) => key.startsWith('lock.') || key.startsWith('sem.'));
  }
}

/** A server that runs the rules itself, as Redis does. */
export class RulesServer implements Server {
  readonly leaseMs: number;
  readonly canExtend = true;
  readonly faults = {};
  readonly #network: Network;
  readonly #channel: Channel;
  readonly #records: Records;
  readonly #locks = new Map<string, LockRecord>();

  constructor({ network }: Surroundings) {
    this.leaseMs = network.leaseMs;
    this.#network = network;
    this.#channel = new Channel(network);
    this.#records = new Records(network);
  }

  open(context: Context, client: Client): Engine {
    const network = this.#network;
    const store = this.#records.storeFor(client);
    return leaseEngine(context, (inbox) => ({
      store,
      ready: store.ready,
      close: store.close,
      nextToken: store.nextToken,
      list: store.scan,
      listen: () => this.#channel.listen(client, inbox),
      apply: ({ key }, request) => network.call(client, () => this.apply(key, request)),
      inspect: ({ key }) => network.call(client, () => describeRecord(this.#locks.get(key) ?? EMPTY)),
    }));
  }

  apply(key: string, request: Request): Answer {
    const now = EPOCH_MS + Math.floor(this.#network.scheduler.now);
    const { record, answer, notices } = step(this.#locks.get(key) ?? EMPTY, request, now);
    if (record.holders.length + record.waiters.length === 0) this.#locks.delete(key);
    else this.#locks.set(key, record);
    if (notices.length > 0) this.#channel.publish(formatNotices(notices));
    return answer;
  }

  leftovers(): string[] {
    return [...this.#locks.keys()];
  }
}

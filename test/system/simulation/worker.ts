import type { Context, Engine } from '../../../src/core/contracts.ts';
import { createLocks, type Locks } from '../../../src/index.ts';
import type { WorkerOptions } from '../torture/workload.ts';
import { type Client, type Network, newClient } from './network.ts';
import { renewalThread } from './renewal-thread.ts';
import type { Server } from './servers/server.ts';

export interface WorkerSettings {
  options?: WorkerOptions;
  maxInFlight?: number | undefined;
  hasRenewalThread?: boolean;
}

/** One simulated process. */
export class Worker {
  readonly client: Client;
  /** The renewal thread's connection, if it has one. */
  readonly thread: Client | undefined;
  readonly options: WorkerOptions | undefined;
  readonly locks: Locks;
  capabilities: Engine['capabilities'];
  isDead = false;
  readonly #allLocks: Locks[] = [];
  readonly #network: Network;
  readonly #server: Server;
  readonly #maxInFlight: number | undefined;

  constructor(name: string, network: Network, server: Server, settings: WorkerSettings = {}) {
    this.client = newClient(name);
    this.thread = settings.hasRenewalThread ? newClient(name) : undefined;
    this.options = settings.options;
    this.#network = network;
    this.#server = server;
    this.#maxInFlight = settings.maxInFlight;
    const renewer =
      this.thread && renewalThread(network.scheduler, this.thread, this.#open(this.thread).engine);
    const { locks, engine } = this.#open(this.client, settings.options, renewer);
    this.locks = locks;
    this.capabilities = engine.capabilities;
  }

  /** Returns another `Locks` in this process. */
  connect(): Locks {
    return this.#open(this.client).locks;
  }

  close(): Promise<unknown> {
    return Promise.all(this.#allLocks.map((locks) => locks.close()));
  }

  stopUntil(timeMs: number): void {
    this.client.stoppedUntil = timeMs;
    if (this.thread) this.thread.stoppedUntil = timeMs;
  }

  cutOffUntil(timeMs: number): void {
    this.client.cutOffUntil = timeMs;
    if (this.thread) this.thread.cutOffUntil = timeMs;
  }

  kill(): void {
    this.isDead = true;
    this.stopUntil(Infinity);
    this.cutOffUntil(Infinity);
  }

  #open(client: Client, options?: WorkerOptions, renewer?): { locks: Locks; engine: Engine } {
    const { scheduler } = this.#network;
    let engine: Engine;
    const locks = createLocks(
      {
        name: 'simulated',
        maxInFlight: this.#maxInFlight,
        time: { now: () => scheduler.now, at: (timeMs, fire) => scheduler.at(timeMs, fire, client) },
        open: (context: Context) => {
          // The real process's name would change the size of records from run to run.
          engine = this.#server.open({ ...context, process: client.name, renewer }, client);
          return engine;
        },
      },
      { owner: client.name, lease: this.#server.leaseMs, poll: this.#server.pollMs, ...options },
    );
    if (client === this.client) this.#allLocks.push(locks);
    return { locks, engine };
  }
}

// One schedule: the real core and lease engine, on virtual time, with every choice made by the seed.
import type { Context, Engine } from '../../../src/core/contracts.ts';
import { type LeaseStore, storeEngine } from '../../../src/engines/lease/index.ts';
import { createLocks } from '../../../src/index.ts';
import { check } from '../torture/checker.ts';
import { FencedCounter } from '../torture/counter.ts';
import { History } from '../torture/history.ts';
import { Random } from '../torture/random.ts';
import { operate, takeEverything } from '../torture/workload.ts';
import { Network } from './network.ts';
import { Scheduler } from './scheduler.ts';

export const LEASE_MS = 1000;
const FAULTS_END_MS = 4 * LEASE_MS;
const PATIENCE_MS = 100 * LEASE_MS;

type Open = (context: Context, store: LeaseStore) => Engine;

export async function simulate(seed: number, open: Open = storeEngine) {
  const random = new Random(seed);
  const { random: realRandom } = Math;
  // The library's jitter is part of the schedule.
  Math.random = random.next;
  try {
    const history = await new Simulation(random, open).run();
    return { history, ...check(history, LEASE_MS) };
  } finally {
    Math.random = realRandom;
  }
}

class Simulation {
  readonly #history = new History();
  readonly #scheduler = new Scheduler();
  readonly #counter = new FencedCounter(this.#history.record, () => this.#scheduler.now);
  readonly #random: Random;
  readonly #open: Open;
  readonly #network: Network;
  readonly #names: string[];

  constructor(random: Random, open: Open) {
    this.#random = random;
    this.#open = open;
    this.#network = new Network(this.#scheduler, random, LEASE_MS);
    this.#names = random.pick([['a'], ['a'], ['a', 'b']]);
  }

  async run(): Promise<History> {
    const workers = ['w1', 'w2', 'w3'].map((name) => this.#join(name));
    for (const worker of workers) this.#planFault(worker);
    this.#scheduler.after(FAULTS_END_MS, () => {
      this.#network.trouble = 0;
    });
    const callers = [...workers, workers[0]].map((worker) => ({ worker, work: watch(this.#call(worker)) }));
    await this.#expect('a caller is still waiting', () =>
      callers.every(({ worker, work }) => work.isDone || worker.isDead),
    );

    await this.#scheduler.runUntil(() => false, FAULTS_END_MS + 2 * LEASE_MS);
    const audit = watch(this.#audit());
    await this.#expect('a lock is still held', () => audit.isDone);
    // The dead come back to be closed, with no way to the store, or they would keep this process alive.
    for (const { client } of workers) this.#scheduler.revive(client);
    const closing = watch(Promise.all(workers.map(({ locks }) => locks.close())));
    await this.#expect(
      'close() has not returned',
      () => closing.isDone && callers.every(({ work }) => work.isDone),
    );
    for (const key of this.#network.records.keys()) this.#report('left behind', key);
    return this.#history;
  }

  #join(name: string) {
    const scheduler = this.#scheduler;
    const client = this.#network.newClient();
    const time = {
      now: () => scheduler.now,
      at: (timeMs, fire) => scheduler.at(timeMs, fire, client),
    };
    const worker = { name, client, time, isDead: false, capabilities: undefined, locks: undefined };
    const open = (context) => {
      const engine = this.#open(context, this.#network.storeFor(client));
      worker.capabilities = engine.capabilities;
      return engine;
    };
    worker.locks = createLocks({ name: 'simulated', time, open }, { owner: name, lease: LEASE_MS });
    return worker;
  }

  async #call(worker) {
    const unlessDead =
      (action) =>
      (...args) =>
        worker.isDead ? undefined : action(...args);
    const world = {
      worker: worker.name,
      locks: worker.locks,
      capabilities: worker.capabilities,
      random: this.#random,
      leaseMs: LEASE_MS,
      names: this.#names,
      kinds: ['mutex', 'group', 'read', 'upgrade', 'semaphore'],
      longHolds: 0.3,
      now: worker.time.now,
      after: (delayMs, fire) => this.#scheduler.after(delayMs, fire, worker.client),
      record: unlessDead(this.#history.record),
      readCounter: unlessDead((name, token) => this.#counter.read(name, token)),
      writeCounter: unlessDead((name, token, value) => this.#counter.write(name, token, value)),
    };
    for (let i = 0; i < 2; i++) await operate(world);
  }

  #planFault(worker): void {
    const kind = this.#random.pick(['', 'stopped', 'cut off', 'killed']);
    const from = this.#random.next() ** 2 * (FAULTS_END_MS / 2);
    const to = kind === 'killed' ? Infinity : from + this.#random.between(0.3, 2) * LEASE_MS;
    if (!kind) return;
    this.#history.record({ type: 'fault', kind, worker: worker.name, from, to });
    this.#scheduler.after(from, () => {
      if (kind !== 'cut off') worker.client.stoppedUntil = to;
      if (kind !== 'stopped') worker.client.cutOffUntil = to;
      worker.isDead = kind === 'killed';
    });
  }

  /** Taking a lock also clears away what the dead have left under its name. */
  async #audit() {
    const { locks } = this.#join('auditor');
    await takeEverything(locks, this.#names, 3 * LEASE_MS).catch((error) =>
      this.#report('stuck', error.message),
    );
    await locks.close();
  }

  async #expect(otherwise: string, isDone: () => boolean) {
    if (!(await this.#scheduler.runUntil(isDone, PATIENCE_MS))) this.#report('stuck', otherwise);
  }

  #report(rule, message: string): void {
    this.#history.record({ type: 'problem', rule, message, at: this.#scheduler.now });
  }
}

function watch(work: Promise<unknown>) {
  const state = { isDone: false };
  work.finally(() => {
    state.isDone = true;
  });
  return state;
}

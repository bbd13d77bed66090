// One schedule: the real core and one engine, on virtual time, with every choice made by the seed.

import { Random } from '../../support/random.ts';
import { check, type Violation } from '../torture/checker.ts';
import { FencedCounter } from '../torture/counter.ts';
import { type Entry, History, type Problem } from '../torture/history.ts';
import { chooseOptions, operate, takeEverything, type World } from '../torture/workload.ts';
import { handOver } from './hand-over.ts';
import { isolate } from './isolate.ts';
import { Network } from './network.ts';
import { Scheduler } from './scheduler.ts';
import { RulesServer, StoreServer } from './servers/lease.ts';
import { QueueServer } from './servers/queue.ts';
import { EPOCH_MS } from './servers/records.ts';
import type { Server, Surroundings } from './servers/server.ts';
import { SessionServer } from './servers/session.ts';
import { Worker } from './worker.ts';

export const LEASE_MS = 1000;
const FAULTS_END_MS = 4 * LEASE_MS;
/** Long enough for a session without a lease to be found dead. */
const PATIENCE_MS = 200 * LEASE_MS;

export type NewServer = (surroundings: Surroundings) => Server;

export const ENGINES = {
  lease: (around) => new (around.network.random.chance(0.6) ? StoreServer : RulesServer)(around),
  session: (around) => new SessionServer(around),
  queue: (around) => new QueueServer(around),
} satisfies Record<string, NewServer>;

export type EngineName = keyof typeof ENGINES;

const ENGINE_NAMES = Object.keys(ENGINES) as EngineName[];

/** The engines take turns. */
export function engineOf(seed: number): EngineName {
  return ENGINE_NAMES[seed % ENGINE_NAMES.length];
}

/** What the callers of one schedule do. */
export interface Workload {
  kinds: string[];
  /** The number of callers in each worker. */
  callers: number[];
  /** For each caller. */
  operations: number;
  /** The share of holds that last about a lease. */
  longHolds: number;
  /** Whether the workers set `reentrant`, `detectDeadlocks` and `linger`, and one watches `wanted`. */
  hasOptions?: boolean;
}

const LOCKS = ['mutex', 'group', 'read', 'upgrade', 'semaphore'];
const OPTIONS = ['mutex', 'upgrade', 'linger', 'reentrant', 'self-deadlock', 'opposite orders', 'drain'];
const RECIPES = ['mutex', 'election', 'once', 'cooldown', 'rate limiter', 'guarded'];

export const WORKLOADS = {
  locks: { kinds: LOCKS, callers: [2, 1, 1], operations: 2, longHolds: 0.3 },
  short: { kinds: LOCKS, callers: [2, 1, 1], operations: 1, longHolds: 0.35 },
  burst: { kinds: LOCKS, callers: [10, 2], operations: 1, longHolds: 0.1 },
  options: { kinds: OPTIONS, callers: [2, 1, 1], operations: 1, longHolds: 0.2, hasOptions: true },
  recipes: { kinds: RECIPES, callers: [2, 2, 1], operations: 1, longHolds: 0.2 },
} satisfies Record<string, Workload>;

/** Any thirty seeds in a row pair each of these ten with each of the three engines. */
const MIX: Workload[] = [
  ...Array(5).fill(WORKLOADS.short),
  ...Array(2).fill(WORKLOADS.locks),
  WORKLOADS.burst,
  WORKLOADS.recipes,
  WORKLOADS.options,
];

export function workloadOf(seed: number): Workload {
  return MIX[seed % MIX.length];
}

export interface Schedule {
  history: History;
  violations: Violation[];
  /** The messages and timers that ran. */
  events: number;
}

export async function simulate(
  seed: number,
  newServer: NewServer = ENGINES[engineOf(seed)],
  workload = workloadOf(seed),
): Promise<Schedule> {
  const random = new Random(seed);
  const scheduler = new Scheduler();
  const environment = {
    random: random.next,
    wallMs: () => EPOCH_MS + Math.floor(scheduler.now),
    newId: () => Math.floor(random.next() * 2 ** 32),
  };
  const network = new Network(scheduler, random, LEASE_MS);
  const history = await isolate(environment, () => new Simulation(network, newServer, workload).run());
  return { history, violations: check(history, LEASE_MS).violations, events: scheduler.tasksRun };
}

class Simulation {
  readonly #history = new History();
  readonly #counter = new FencedCounter(this.#history.record, () => this.#scheduler.now);
  readonly #network: Network;
  readonly #scheduler: Scheduler;
  readonly #random: Random;
  readonly #workload: Workload;
  readonly #isCalm: boolean;
  readonly #server: Server;
  readonly #names: string[];
  /** The workers that no fault touches, and that must therefore keep their locks. */
  readonly #healthy = new Set<Worker>();

  constructor(network: Network, newServer: NewServer, workload: Workload) {
    const { random, scheduler } = network;
    this.#network = network;
    this.#scheduler = scheduler;
    this.#random = random;
    this.#workload = workload;
    this.#isCalm = random.chance(0.1);
    network.faultRate = this.#isCalm ? 0 : random.pick([0, 0.03, 0.1, 0.3]);
    this.#server = newServer({ network, isCalm: this.#isCalm, record: this.#history.record });
    this.#names = random.pick([['a'], ['a'], ['a', 'b']]);
  }

  async run(): Promise<History> {
    const scheduler = this.#scheduler;
    const workers = this.#workload.callers.map((_, index) => this.#newWorker(`w${index + 1}`));
    if (this.#network.faultRate === 0) for (const worker of workers) this.#healthy.add(worker);
    if (!this.#isCalm) for (const worker of workers) this.#planFault(worker);
    scheduler.after(FAULTS_END_MS, () => {
      this.#network.faultRate = 0;
    });
    const callers = workers.flatMap((worker, index) =>
      this.#startCallers(worker, this.#workload.callers[index]).map((work) => ({
        worker,
        work: watch(work),
      })),
    );
    await this.#expect('a caller is still waiting', () =>
      callers.every(({ worker, work }) => work.isDone || worker.isDead),
    );

    // Until the faults have ended, and the last of the delayed messages has arrived.
    await this.#runTo(Math.max(scheduler.now, FAULTS_END_MS) + 3 * LEASE_MS);
    await this.#runTo(this.#server.clearAt ?? 0);
    if (this.#server.leftovers().length > 0) {
      const audit = watch(this.#audit());
      await this.#expect('a lock is still held', () => audit.isDone);
    }
    // The dead come back, with no way to the server, so that they leave nothing in this process.
    for (const { client } of workers) scheduler.revive(client);
    const closing = watch(Promise.all(workers.map((worker) => worker.close())));
    await this.#expect('close() has not returned', () => closing.isDone);
    for (const key of this.#server.leftovers()) this.#report('left behind', key);
    return this.#history;
  }

  #newWorker(name: string): Worker {
    const random = this.#random;
    return new Worker(name, this.#network, this.#server, {
      options: this.#workload.hasOptions ? chooseOptions(random, LEASE_MS) : undefined,
      maxInFlight: random.pick([undefined, 1, 2]),
      hasRenewalThread: this.#server.canExtend && random.chance(0.1),
    });
  }

  #startCallers(worker: Worker, count: number): Promise<void>[] {
    const world = this.#worldOf(worker);
    const { operations, hasOptions } = this.#workload;
    const call = async () => {
      for (let i = 0; i < operations; i++) await operate(world);
    };
    const callers = Array.from({ length: count }, call);
    if (hasOptions && this.#server.showsWaiters !== false && this.#random.chance(0.15))
      callers.push(handOver(world));
    return callers;
  }

  #worldOf(worker: Worker): World {
    const scheduler = this.#scheduler;
    const { client } = worker;
    const record = (entry: Entry) => {
      if (worker.isDead) return;
      this.#history.record(entry);
      const isLoss =
        entry.type === 'hold' ? entry.lostAt : entry.type === 'outcome' && entry.outcome === 'LOST';
      if (isLoss && this.#healthy.has(worker))
        this.#report('wrong outcome', `${client.name} lost a lock although no fault touched it`);
    };
    return {
      worker: client.name,
      locks: worker.locks,
      options: worker.options,
      capabilities: worker.capabilities,
      random: this.#random,
      leaseMs: LEASE_MS,
      names: this.#names,
      kinds: this.#workload.kinds,
      longHolds: this.#workload.longHolds,
      clockSkewMs: this.#server.clockSkewMs,
      now: () => scheduler.now,
      after: (delayMs, fire) => scheduler.after(delayMs, fire, client),
      connect: () => worker.connect(),
      record,
      readCounter: (name, token) => (worker.isDead ? 0 : this.#counter.read(name, token)),
      writeCounter: (name, token, value) => worker.isDead || this.#counter.write(name, token, value),
    };
  }

  #planFault(worker: Worker): void {
    const random = this.#random;
    const { faults } = this.#server;
    const kinds = ['none', 'stopped', 'cut off', 'killed', ...Object.keys(faults)];
    const kind = worker.thread && random.chance(0.5) ? 'stalled' : random.pick(kinds);
    if (kind === 'none') return;
    const isFatal = kind === 'killed' || kind === 'powered off';
    const from = random.next() ** 2 * (FAULTS_END_MS / 2);
    const to = isFatal ? Infinity : from + random.between(0.3, 2) * LEASE_MS;
    // A `Locks` from `connect` has no renewal thread.
    const keepsLocks = kind === 'stalled' && !this.#workload.hasOptions;
    if (kind === 'restart') this.#healthy.clear();
    else if (!keepsLocks) this.#healthy.delete(worker);
    this.#history.record({ type: 'fault', kind, worker: worker.client.name, from, to });
    this.#scheduler.after(from, () => {
      if (isFatal) worker.kill();
      else if (kind === 'stopped') worker.stopUntil(to);
      else if (kind === 'cut off') worker.cutOffUntil(to);
      // Only the main thread stops, so the renewal thread has to keep its locks.
      else if (kind === 'stalled') worker.client.stoppedUntil = to;
      faults[kind]?.(worker.client);
    });
  }

  /** Shows that what is left on the server has expired. Taking a lock also removes that. */
  async #audit(): Promise<void> {
    const { locks } = new Worker('auditor', this.#network, this.#server);
    await takeEverything(locks, this.#names, 3 * LEASE_MS, this.#history.extraNames).catch((error) =>
      this.#report('stuck', error.message),
    );
    await locks.close();
  }

  #runTo(timeMs: number): Promise<boolean> {
    return this.#scheduler.runUntil(() => false, Math.max(0, timeMs - this.#scheduler.now));
  }

  async #expect(otherwise: string, isDone: () => boolean): Promise<void> {
    if (!(await this.#scheduler.runUntil(isDone, PATIENCE_MS))) this.#report('stuck', otherwise);
  }

  #report(rule: Problem['rule'], message: string): void {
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

// The load that the rush profile adds to a worker: many callers on many names, bursts, and locks that are only held.
import { once, setMaxListeners } from 'node:events';
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Lock } from '../../../src/index.ts';
import { times } from '../../../src/testing/rig/expect.ts';
import type { Progress } from './health.ts';
import type { Entry } from './history.ts';
import { operate, type World } from './workload.ts';

/** The size of the load. */
export interface RushLoad {
  /** For each worker. */
  callers: number;
  /** Shared by all workers. */
  names: number;
  /** How many calls one worker makes at once. */
  burst: number;
  /** For each worker. */
  idleLocks: number;
}

/** The operations that stay within a caller's own names, and whose rules need no other name's history. */
const KINDS = ['mutex', 'group', 'read', 'upgrade', 'linger', 'reentrant', 'election'];
/** The share of a burst that goes to the few names on which the ordinary callers contend. */
const HOT_SHARE = 0.005;
/**
 * The share of a burst that does the usual operations. Those keep their locks while they queue again, and no library
 * can keep more leases than the store is able to renew. The rest release at once.
 */
const FULL_SHARE = 0.1;
const PROGRESS_EVERY_MS = 250;

const rushName = (index: number) => `rush-${Math.floor(index)}`;
const idleName = (worker: string, index: number) => `idle-${worker}-${index}`;

export const isRushName = (name: unknown) => typeof name === 'string' && name.startsWith('rush-');

/** The names of the load that these keys of the store belong to. */
export const rushNamesIn = (keys: readonly string[]) => [
  ...new Set(keys.flatMap((key) => key.match(/lock\.((?:rush|idle)-[\w-]+)\./)?.[1] ?? [])),
];

export const allRushNames = (load: RushLoad, workers: string[]) => [
  ...Array.from({ length: load.names }, (_, index) => rushName(index)),
  ...workers.flatMap((worker) => Array.from({ length: load.idleLocks }, (_, n) => idleName(worker, n))),
];

/** Takes each lock, many at a time, and rejects if one stays busy for `timeout`. */
export async function takeEach(locks: Lock[], { callers }: RushLoad, timeout: number) {
  await times(callers, async () => {
    while (locks.length > 0) await locks.pop().run(() => {}, { timeout });
  });
}

type RushWorld = World & { record(entry: Progress): void };

export class Rush {
  readonly #world: RushWorld;
  readonly #load: RushLoad;
  readonly #finishing: AbortSignal;
  #burst: Promise<unknown> | undefined;
  #done = 0;

  constructor(world: RushWorld, load: RushLoad, finishing: AbortSignal) {
    this.#world = { ...world, kinds: KINDS, longHolds: 0 };
    this.#load = load;
    this.#finishing = finishing;
    setMaxListeners(0, finishing);
  }

  /** Resolves once the worker is finishing and every call has returned. */
  async run(): Promise<void> {
    const { worker, record, now } = this.#world;
    const progress = setInterval(() => {
      record({ type: 'progress', worker, done: this.#done, at: now() });
      this.#done = 0;
    }, PROGRESS_EVERY_MS);
    await Promise.all([
      times(this.#load.idleLocks, (index) => this.#holdIdle(idleName(worker, index))),
      times(this.#load.callers, () => this.#call()),
    ]);
    await this.#burst;
    clearInterval(progress);
  }

  /** Starts all the calls of a burst in one tick, and resolves when they have ended. */
  burst(): Promise<unknown> {
    const { random, names } = this.#world;
    const call = () =>
      operate({
        ...this.#world,
        names: random.chance(HOT_SHARE) ? names : this.#twoNames(),
        kinds: random.chance(FULL_SHARE) ? KINDS : ['brief mutex'],
      });
    this.#burst = times(this.#load.burst, call);
    return this.#burst;
  }

  async #call(): Promise<void> {
    const record = (entry: Entry) => {
      if (entry.type === 'outcome' && entry.outcome === 'done') this.#done++;
      this.#world.record(entry);
    };
    while (!this.#finishing.aborted) {
      await operate({ ...this.#world, names: this.#twoNames(), record });
      await nextTurn();
    }
  }

  #twoNames(): string[] {
    const { random } = this.#world;
    const { names } = this.#load;
    const first = Math.floor(random.between(0, names));
    return [rushName(first), rushName((first + random.between(1, names)) % names)];
  }

  /** Holds a lock until the worker finishes, and takes it again after a loss. The worker reports every loss. */
  async #holdIdle(name: string): Promise<void> {
    const signal = this.#finishing;
    const hold = (held) => held.signal.aborted || signal.aborted || untilEither(held.signal, signal);
    while (!signal.aborted) {
      try {
        await this.#world.locks.mutex(name).run(hold, { timeout: Infinity, signal });
      } catch (error) {
        if (error !== signal.reason && !['LOST', 'UNAVAILABLE'].includes(error.code)) throw error;
      }
    }
  }
}

const untilEither = (...signals: AbortSignal[]) => Promise.race(signals.map((each) => once(each, 'abort')));

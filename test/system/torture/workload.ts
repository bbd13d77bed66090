// What one caller does, the same in a real process and in the simulation.
import { type Held, LockError, type Locks } from '../../../src/index.ts';
import type { Belief, Entry } from './history.ts';
import type { Random } from './random.ts';

/** A caller's surroundings. */
export interface World {
  worker: string;
  locks: Locks;
  random: Random;
  leaseMs: number;
  /** In which locks are taken. Few, so that callers meet. */
  names: readonly string[];
  /** The share of holds that outlast the lease. */
  longHolds: number;
  capabilities: ReadonlySet<string>;
  now(): number;
  after(delayMs: number, fire: () => void): () => void;
  record(entry: Entry): void;
  readCounter(name: string, token: number): number | Promise<number>;
  writeCounter(name: string, token: number, value: number): void;
}

export const NAMES = ['a', 'b'];
const SEMAPHORE = { name: 'permits', limit: 3 };
const ABORTED = 'the caller gave up';
const EXPECTED = ['TIMEOUT', 'LOST', 'UNAVAILABLE'];

/** Each is listed with the capability that it needs. */
const OPERATIONS: [string, (caller: Caller) => Promise<unknown>][] = [
  ['', (caller) => caller.mutex()],
  ['', (caller) => caller.mutex()],
  ['', (caller) => caller.group()],
  ['shared', (caller) => caller.read()],
  ['update', (caller) => caller.upgrade()],
  ['semaphore', (caller) => caller.permits()],
];

let lastId = 0;

/** Does one operation, chosen by the seed, and records how it ended. */
export async function operate(world: World): Promise<void> {
  const { random, capabilities, record } = world;
  const [, operation] = random.pick(OPERATIONS.filter(([needs]) => !needs || capabilities.has(needs)));
  const caller = new Caller(world);
  try {
    record({ type: 'outcome', outcome: (await operation(caller)) ? 'done' : 'busy' });
  } catch (error) {
    if (error === ABORTED) record({ type: 'outcome', outcome: 'aborted' });
    else if (error instanceof LockError && EXPECTED.includes(error.code))
      record({ type: 'outcome', outcome: error.code });
    else
      record({
        type: 'complaint',
        rule: 'unhandled error',
        message: error?.stack ?? String(error),
        at: world.now(),
      });
  } finally {
    caller.cancelAborts();
  }
}

/** Takes each lock once, in every way that leaves a record, and rejects if one stays busy. */
export async function takeEverything(locks: Locks, names: readonly string[], timeout: number): Promise<void> {
  const { name, limit } = SEMAPHORE;
  const take = (lock, terms = {}) =>
    lock
      .run(() => {}, { timeout, ...terms })
      .catch((error) => {
        if (error.code !== 'UNSUPPORTED') throw error;
      });
  for (const name of names) {
    await take(locks.mutex(name));
    await take(locks.readWrite(name).upgradeable);
  }
  await take(locks.semaphore(name, { limit }), { permits: limit });
}

class Caller {
  readonly #world: World;
  readonly #name: string;
  readonly #asked: number;
  readonly #aborts: (() => void)[] = [];

  constructor(world: World) {
    this.#world = world;
    this.#name = world.random.pick(world.names);
    this.#asked = world.now();
  }

  mutex() {
    return this.#under(this.#world.locks.mutex(this.#name), (held) => this.#increment(held));
  }

  read() {
    const { read } = this.#world.locks.readWrite(this.#name);
    return this.#under(read, (held) => this.#stay(this.#watch(held)));
  }

  upgrade() {
    return this.#under(this.#world.locks.readWrite(this.#name).upgradeable, async (held: Held) => {
      const look = this.#watch(held);
      await this.#stay(look);
      // The old mode has to hold right through a conversion, whether that fails or not.
      await held.convert('exclusive', this.#patience()).catch((error) => {
        look();
        throw error;
      });
      look();
      await this.#increment(held);
    });
  }

  permits() {
    const { name, limit } = SEMAPHORE;
    const permits = this.#world.random.pick([1, 1, 2]);
    const work = (held: Held) => this.#stay(this.#watch(held, { mode: 'permit', permits, limit }));
    return this.#under(this.#world.locks.semaphore(name, { limit }), work, { permits });
  }

  group() {
    const { locks, names, random } = this.#world;
    const members = (random.chance(0.5) ? names : names.toReversed()).map((name) => locks.mutex(name));
    return this.#under(locks.all(members), ({ holds }) => {
      const looks = holds.map((held) => this.#watch(held));
      return this.#stay(() => looks.map((look) => look()).every(Boolean));
    });
  }

  cancelAborts() {
    for (const cancel of this.#aborts) cancel();
  }

  async #under(lock, work, terms = {}): Promise<boolean> {
    return (await lock.tryRun(work, { ...terms, ...this.#patience() })).ran;
  }

  #patience() {
    const { random, leaseMs, after } = this.#world;
    const patienceMs = random.next() ** 3 * leaseMs * 2;
    const kind = random.pick(['for ever', 'for ever', 'try', 'timeout', 'abort']);
    if (kind !== 'abort') return { timeout: { 'for ever': Infinity, try: 0, timeout: patienceMs }[kind] };
    const controller = new AbortController();
    this.#aborts.push(after(patienceMs, () => controller.abort(ABORTED)));
    return { timeout: Infinity, signal: controller.signal };
  }

  /** Writes even when it knows that the lock is lost, as careless work would: the token alone has to protect. */
  async #increment(held: Held) {
    const { capabilities, readCounter, writeCounter } = this.#world;
    const look = this.#watch(held);
    if (!capabilities.has('fence')) return this.#stay(look);
    const token = await held.fence();
    look({ token });
    const value = await readCounter(this.#name, token);
    await this.#stay(look);
    writeCounter(this.#name, token, value + 1);
  }

  /** Gives a function that asks whether the lock is held, and records it if so. */
  #watch(held: Held, details: Partial<Belief> = {}) {
    const { worker, now, record } = this.#world;
    const { name, mode } = held;
    let belief = {
      type: 'belief',
      id: `${worker} ${++lastId}`,
      worker,
      name,
      mode,
      asked: this.#asked,
      from: now(),
      ...details,
    } as Belief;
    const look = (news?: Partial<Belief>) => {
      // Read before asking, so that a pause between the two cannot stretch the belief.
      const to = now();
      if (!held.isHeld()) return false;
      belief = { ...belief, ...news, to };
      record(belief);
      return true;
    };
    look();
    return look;
  }

  async #stay(look: () => boolean) {
    const { random, leaseMs, longHolds, now, after } = this.#world;
    const until =
      now() + leaseMs * (random.chance(longHolds) ? random.between(0.5, 1.6) : random.between(0, 0.003));
    do await new Promise<void>((resolve) => after(Math.min(until - now(), leaseMs / 12), resolve));
    while (look() && now() < until);
  }
}

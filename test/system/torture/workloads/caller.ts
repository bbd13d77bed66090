import type { Held, Lock, WaitOptions } from '../../../../src/index.ts';
import type { Hold } from '../history.ts';
import type { World } from './world.ts';

export const ABORTED = 'the caller gave up';

/** Returns `false` if what it wanted was busy. */
export type Operation = (caller: Caller) => Promise<boolean>;

/** Asks whether a lock is still held, and if so extends its recorded interval. */
export type Check = (news?: Partial<Hold>) => boolean;

let lastId = 0;

/** Returns `aborted`, the code of a `LockError`, or `undefined`. By shape, since release 1 has its own class. */
export function outcomeOf(error): string | undefined {
  if (error === ABORTED) return 'aborted';
  return error?.name === 'LockError' ? error.code : undefined;
}

/** Waits for every call, so that none outlives its operation, and then throws the first error. */
export async function allEnded<T>(calls: Promise<T>[]): Promise<T[]> {
  await Promise.allSettled(calls);
  return Promise.all(calls);
}

/** One operation's choice of a name, and the steps that operations have in common. */
export class Caller {
  readonly world: World;
  readonly name: string;
  /** Stands for four neighbouring names, for what needs more callers than a mutex before any of them meet. */
  readonly commonName: string;
  readonly #requestedAt: number;
  readonly #cancelTimers: (() => void)[] = [];

  constructor(world: World) {
    const index = Math.floor(world.random.between(0, world.names.length));
    this.world = world;
    this.name = world.names[index];
    this.commonName = world.names[index - (index % 4)];
    this.#requestedAt = world.now();
  }

  /** The time is part of it, because the count starts again in a worker that was killed. */
  newId(): string {
    return `${this.world.worker}.${Math.floor(this.#requestedAt).toString(36)}.${++lastId}`;
  }

  sleep(ms: number): Promise<void> {
    return new Promise((resolve) => this.world.after(ms, resolve));
  }

  /** Returns a signal that aborts after `ms`. */
  abortAfter(ms: number): AbortSignal {
    const controller = new AbortController();
    this.#cancelTimers.push(this.world.after(ms, () => controller.abort(ABORTED)));
    return controller.signal;
  }

  end(): void {
    for (const cancel of this.#cancelTimers) cancel();
  }

  /** Chooses a way to wait: for ever, not at all, or until a timeout or an abort. */
  waitOptions(): WaitOptions {
    const { random, leaseMs } = this.world;
    const waitMs = random.next() ** 3 * leaseMs * 2;
    const way = random.pick(['for ever', 'for ever', 'try', 'timeout', 'abort']);
    if (way === 'abort') return { timeout: Infinity, signal: this.abortAfter(waitMs) };
    return { timeout: { 'for ever': Infinity, try: 0, timeout: waitMs }[way] };
  }

  /** Returns whether `work` ran. */
  async tryRun<H>(lock: Lock<H>, work: (held: H) => unknown, options = {}): Promise<boolean> {
    return (await lock.tryRun(work, { ...this.waitOptions(), ...options })).ran;
  }

  /** Starts to record a hold. */
  watch(held: Pick<Held, 'name' | 'mode' | 'isHeld'>, details: Partial<Hold> = {}): Check {
    const { worker, now, record, options } = this.world;
    let hold = {
      type: 'hold',
      id: this.newId(),
      worker,
      name: held.name,
      mode: held.mode,
      requestedAt: this.#requestedAt,
      from: now(),
      ...(options?.linger && { mayBeReused: true }),
      ...details,
    } as Hold;
    const check: Check = (news) => {
      // The time is read first, so that a pause between the two cannot lengthen the hold.
      const to = now();
      if (!held.isHeld()) return false;
      hold = { ...hold, ...news, to };
      record(hold);
      return true;
    };
    check();
    return check;
  }

  /** Works for a moment, or now and then for about a lease. It stops early if `check` fails. */
  work(check: () => boolean): Promise<void> {
    const { random, leaseMs, longHolds } = this.world;
    const leases = random.chance(longHolds) ? random.between(0.5, 1.6) : random.between(0, 0.003);
    return this.workFor(leases * leaseMs, check);
  }

  async workFor(ms: number, check: () => boolean): Promise<void> {
    const { leaseMs, now } = this.world;
    const until = now() + ms;
    do await this.sleep(Math.min(until - now(), leaseMs / 12));
    while (check() && now() < until);
  }

  /** Adds one to the fenced counter. It writes even after a loss, as careless work would: the token alone must protect. */
  async increment(held: Held, check = this.watch(held)): Promise<void> {
    const { capabilities, readCounter, writeCounter } = this.world;
    if (!capabilities.has('fence')) return this.work(check);
    const token = await held.fence();
    check({ token });
    const value = await readCounter(held.name as string, token);
    await this.work(check);
    writeCounter(held.name as string, token, value + 1);
  }

  /** Records a result that the documentation rules out. */
  reportWrong(message: string): void {
    const { worker, record, now } = this.world;
    record({ type: 'problem', rule: 'wrong outcome', message: `${worker}: ${message}`, at: now() });
  }
}

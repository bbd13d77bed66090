import type { Resource } from '../../core/names.ts';
import { blocked, type PollResult } from '../../core/poll.ts';
import type { Runtime } from '../../core/runtime.ts';
import type { Wait } from '../../core/wait.ts';
import { serial } from '../../util/serial.ts';
import { type RecordStore, Records } from '../records.ts';
import { isRateRecord, type Quota, type RateRecord, RateWindow } from './window.ts';

export interface Caller {
  readonly permits: number;
  readonly limit: number;
  readonly perMs: number;
  readonly wait: Wait;
}

/** The queues that have callers, by key. */
const queues = new WeakMap<Runtime, Map<string, RateLimitQueue>>();

/** This process's callers of one rate limiter, in order. In each round, one read and one write serve all that fit. */
export class RateLimitQueue {
  readonly #runtime: Runtime;
  readonly #key: string;
  /** Each caller, and the function that grants its permits. */
  readonly #callers = new Map<Caller, (quota: Quota) => void>();
  /** One live iterator finds each next caller. A new one would have to skip all the deleted entries. */
  readonly #arrivals = this.#callers.keys();
  readonly #oneAtATime = serial();
  #first: Caller | undefined;
  #lastRound: { window: RateWindow; at: number; granted: number; perMs: number } | undefined;
  /** The round that has not read the record yet, and so can serve a caller who arrives now. */
  #nextRound: Promise<void> | undefined;

  private constructor(runtime: Runtime, key: string) {
    this.#runtime = runtime;
    this.#key = key;
  }

  static for(runtime: Runtime, { key }: Resource): RateLimitQueue {
    const byKey = queues.get(runtime) ?? new Map<string, RateLimitQueue>();
    const queue = byKey.get(key) ?? new RateLimitQueue(runtime, key);
    queues.set(runtime, byKey.set(key, queue));
    return queue;
  }

  /** Has the first caller, if there is one, read the record again. */
  static wake(runtime: Runtime, { key }: Resource): void {
    const queue = queues.get(runtime)?.get(key);
    if (queue) queue.#first?.wait.wake();
  }

  /** Returns what is left after the caller's permits, or `null` if the time ran out. */
  take(caller: Caller): Promise<Quota | null> {
    return new Promise((resolve, reject) => {
      this.#callers.set(caller, resolve);
      this.#first ??= this.#arrivals.next().value;
      caller.wait
        .poll(() => this.#attempt(caller))
        .finally(() => this.#remove(caller))
        .then(() => resolve(null), reject);
    });
  }

  /** What is left of `limit`, as of the last round. */
  quota(limit: number): Quota {
    const { window, granted, perMs } = this.#lastRound ?? {};
    return window?.quota(limit, granted, perMs) ?? { remaining: 0, resetMs: 0 };
  }

  /** How long until the caller's permits fit, and so do those of whoever is first, as of the last round. */
  delayFor(caller: Caller): number {
    if (!this.#lastRound) return 0;
    const { window, at, granted, perMs } = this.#lastRound;
    const delays = [caller, this.#first ?? caller].map(({ limit, permits }) =>
      granted + permits > limit ? perMs : window.msUntilAtMost(limit - permits - granted),
    );
    return Math.max(0, Math.ceil(at + Math.max(...delays) - this.#runtime.clock.now()));
  }

  /** A caller asks for a round on arrival, and after that only when it is first and its permits are due. */
  async #attempt(caller: Caller): Promise<PollResult<true>> {
    if (this.#callers.has(caller)) {
      this.#nextRound ??= this.#oneAtATime(() => this.#runRound());
      await caller.wait.unlessAbandoned(this.#nextRound);
    }
    if (!this.#callers.has(caller)) return true;
    return blocked(this.#first === caller ? this.delayFor(caller) : Infinity);
  }

  #remove(caller: Caller): void {
    if (!this.#callers.delete(caller) || caller !== this.#first) return;
    this.#first = this.#arrivals.next().value;
    if (this.#first) this.#first.wait.wake();
    else queues.get(this.#runtime)?.delete(this.#key);
  }

  async #runRound(): Promise<void> {
    const isWanted = (): boolean => this.#callers.size > 0;
    let hasRead = false;
    const attempt = (store: RecordStore): Promise<boolean> => {
      if (!hasRead) this.#nextRound = undefined;
      hasRead = true;
      return this.#grant(store);
    };
    if (isWanted()) await Records.of(this.#runtime).untilApplied(attempt, { isWanted });
  }

  /** Grants the callers that fit. Returns `false` if another process changed the record first. */
  async #grant(store: RecordStore): Promise<boolean> {
    const found = await store.read<RateRecord>(this.#key, isRateRecord);
    const window = new RateWindow(found);
    const at = this.#runtime.clock.now();
    const { callers, permits, perMs } = this.#choose(window.used);
    const keepMs = Math.max(perMs, window.msUntilAtMost(0));
    if (permits > 0 && !(await store.write(this.#key, found, window.spend(permits, perMs), keepMs)))
      return false;
    this.#lastRound = { window, at, granted: permits, perMs };
    let granted = 0;
    for (const caller of callers) {
      granted += caller.permits;
      this.#callers.get(caller)?.(window.quota(caller.limit, granted, perMs));
      this.#remove(caller);
      caller.wait.wake();
    }
    return true;
  }

  /** The callers that fit, up to the first that does not and will wait: small requests must not starve a large one. */
  #choose(used: number): { callers: Caller[]; permits: number; perMs: number } {
    const chosen = { callers: [] as Caller[], permits: 0, perMs: 0 };
    for (const caller of this.#callers.keys()) {
      if (caller.wait.abandoned) continue;
      if (used + chosen.permits + caller.permits <= caller.limit) {
        chosen.callers.push(caller);
        chosen.permits += caller.permits;
        chosen.perMs = Math.max(chosen.perMs, caller.perMs);
      } else if (!caller.wait.over) break;
    }
    return chosen;
  }
}

import type { Resource } from '../../core/names.ts';
import { conflictPauseMs } from '../../core/retry.ts';
import type { Runtime } from '../../core/runtime.ts';
import type { Wait } from '../../core/wait.ts';
import { ignore } from '../../util/errors.ts';
import { Records } from '../records.ts';
import { isRateRecord, type RateRecord, RateWindow } from './window.ts';

export interface Caller {
  readonly permits: number;
  readonly limit: number;
  readonly perMs: number;
  readonly wait: Wait;
}

/** The turnstiles that have callers, by key. */
const turnstiles = new WeakMap<Runtime, Map<string, Turnstile>>();

/** This process's callers of one rate limiter, in order. One read and one write serve all that fit. */
export class Turnstile {
  readonly #runtime: Runtime;
  readonly #key: string;
  /** Each caller, and the way to let it through. */
  readonly #line = new Map<Caller, () => void>();
  /** One live iterator finds each next caller. A new one would pass over all who have left. */
  readonly #arrivals = this.#line.keys();
  #first: Caller | undefined;
  #seen: { window: RateWindow; at: number; granted: number; perMs: number } | undefined;
  #lastTurn: Promise<void> = Promise.resolve();
  #nextTurn: Promise<void> | undefined;

  private constructor(runtime: Runtime, key: string) {
    this.#runtime = runtime;
    this.#key = key;
  }

  static for(runtime: Runtime, { key }: Resource): Turnstile {
    const byKey = turnstiles.get(runtime) ?? new Map<string, Turnstile>();
    const turnstile = byKey.get(key) ?? new Turnstile(runtime, key);
    turnstiles.set(runtime, byKey.set(key, turnstile));
    return turnstile;
  }

  /** Gives `null` if the time ran out. */
  pass(caller: Caller): Promise<true | null> {
    return new Promise((resolve, reject) => {
      this.#line.set(caller, () => resolve(true));
      this.#first ??= this.#arrivals.next().value;
      this.#stand(caller).then(() => resolve(null), reject);
    });
  }

  /** How long until the caller's permits fit, and so do those of whoever is first, by the last turn. */
  delayFor(caller: Caller): number {
    if (!this.#seen) return 0;
    const { window, at, granted, perMs } = this.#seen;
    const delays = [caller, this.#first ?? caller].map(({ limit, permits }) =>
      granted + permits > limit ? perMs : window.msUntilAtMost(limit - permits - granted),
    );
    return Math.max(0, Math.ceil(at + Math.max(...delays) - this.#runtime.clock.now()));
  }

  /** Asks for a turn on arrival, and then only at the front of the line, when its permits are due. */
  async #stand(caller: Caller): Promise<void> {
    const { wait } = caller;
    try {
      while (this.#line.has(caller)) {
        try {
          await wait.unlessAbandoned(this.#turn());
          if (!this.#line.has(caller)) return;
          wait.blocked();
          await wait.sleep(this.#first === caller ? this.delayFor(caller) : Infinity);
          if (wait.over) return;
        } catch (error) {
          await wait.retry(error);
        }
      }
    } finally {
      this.#leave(caller);
    }
  }

  #leave(caller: Caller): void {
    if (!this.#line.delete(caller) || caller !== this.#first) return;
    this.#first = this.#arrivals.next().value;
    if (this.#first) this.#first.wait.wake();
    else turnstiles.get(this.#runtime)?.delete(this.#key);
  }

  /** A turn that has yet to begin, and so will consider everyone who is in line now. */
  #turn(): Promise<void> {
    this.#nextTurn ??= this.#lastTurn.then(() => {
      this.#nextTurn = undefined;
      return this.#admit();
    });
    this.#lastTurn = this.#nextTurn.catch(ignore);
    return this.#nextTurn;
  }

  async #admit(): Promise<void> {
    const { clock, store } = this.#runtime;
    const records = Records.of(this.#runtime);
    for (let conflicts = 1; this.#line.size > 0; conflicts++) {
      const found = await records.read<RateRecord>(this.#key, isRateRecord);
      const window = new RateWindow(found);
      const at = clock.now();
      const { callers, permits, perMs } = this.#choose(window.used);
      const keepMs = Math.max(perMs, window.msUntilAtMost(0));
      if (permits === 0 || (await records.write(this.#key, found, window.spend(permits, perMs), keepMs))) {
        this.#seen = { window, at, granted: permits, perMs };
        for (const caller of callers) {
          this.#line.get(caller)?.();
          this.#leave(caller);
          caller.wait.wake();
        }
        return;
      }
      if (!store.isLocal) await clock.sleep(conflictPauseMs(conflicts));
    }
  }

  /** Those who fit, up to the first who does not and will wait: small requests must not starve a large one. */
  #choose(used: number): { callers: Caller[]; permits: number; perMs: number } {
    const chosen = { callers: [] as Caller[], permits: 0, perMs: 0 };
    for (const caller of this.#line.keys()) {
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

import { isLoss, isTransient } from '../core/errors.ts';
import type { Hold } from '../core/hold.ts';
import type { Name, Resource } from '../core/names.ts';
import { checkFunction, checkOptions, readAcquireOptions, readWaitOptions } from '../core/options.ts';
import { backOffMs, withRetries } from '../core/retry.ts';
import type { Runtime } from '../core/runtime.ts';
import type { AcquireOptions, Held, Holder, Lock } from '../core/types.ts';
import { bindMethods } from '../util/bind.ts';

/** Settings for `lead`. Use `note` to publish the leader's address, and `maxHold` to limit a term. */
export interface LeadOptions
  extends Pick<AcquireOptions, 'lease' | 'maxHold' | 'note' | 'owner' | 'renewEvery'> {
  /** Stops campaigning, or aborts `term.signal` if this process leads. `lead` then resolves. */
  signal?: AbortSignal;
}

/** A leader election among processes. The leader is the holder of the mutex of the same name. */
export interface Election {
  /**
   * Waits to become the leader, and calls `fn`. If the lock is lost or the server is unreachable, it campaigns again,
   * so `fn` may be called several times. Resolves when `fn` returns while still the leader, or when `signal` aborts.
   * Rejects if `fn` throws.
   */
  lead(fn: (term: Held) => unknown, options?: LeadOptions): Promise<void>;
  /** Returns the leader, or `null` if there is none. It may be out of date by the time you read it. */
  leader(): Promise<Holder | null>;
  /** Yields the leader now and at each change, until `signal` aborts. It polls, so a brief term may be missed. */
  observe(options?: { signal?: AbortSignal }): AsyncIterable<Holder | null>;
}

const DEFAULT_POLL_MS = 500;

export class MutexElection implements Election {
  readonly #runtime: Runtime;
  readonly #resource: Resource;
  readonly #mutex: Lock;

  constructor(runtime: Runtime, name: Name, mutex: Lock) {
    this.#runtime = runtime;
    this.#resource = runtime.resource(name, 'lock');
    this.#mutex = mutex;
    bindMethods<Election>(this, ['lead', 'leader', 'observe']);
  }

  async lead(fn: (term: Held) => unknown, options?: LeadOptions): Promise<void> {
    checkFunction(fn, "the leader's work");
    const terms = checkOptions(options, ['signal', 'lease', 'maxHold', 'note', 'owner', 'renewEvery']);
    const { signal } = readAcquireOptions(terms, Infinity);
    for (let failures = 1; !signal?.aborted; failures++) {
      if (await this.#serveTerm(fn, terms)) return;
      await this.#unlessAborted(signal, (sleep) => sleep(backOffMs(failures, this.#runtime.clock.backOff)));
    }
  }

  leader(): Promise<Holder | null> {
    const runtime = this.#runtime;
    return runtime.call(async () => {
      runtime.need('inspect');
      if (typeof this.#resource.name !== 'string') runtime.need('native');
      const { holders } = await withRetries(runtime.clock, () => runtime.engine.inspect(this.#resource));
      return holders.find(({ mode }) => mode === 'exclusive') ?? null;
    });
  }

  async *observe(options?: { signal?: AbortSignal }): AsyncIterable<Holder | null> {
    const { signal } = readWaitOptions(checkOptions(options, ['signal']), Infinity);
    const pollMs = this.#runtime.settings.pollMs ?? DEFAULT_POLL_MS;
    let lastTerm: string | undefined;
    for (let pauseMs = 0; !signal?.aborted; pauseMs = pollMs) {
      if (pauseMs > 0) await this.#unlessAborted(signal, (sleep) => sleep(pauseMs));
      const leader = await this.#unlessAborted(signal, () => this.leader()).catch((error: unknown) => {
        if (!isTransient(error)) throw error;
      });
      if (leader === undefined || termOf(leader) === lastTerm) continue;
      lastTerm = termOf(leader);
      yield leader;
    }
  }

  /** Returns `false` if a loss, an outage or the signal cut the campaign or the term short. */
  async #serveTerm(fn: (term: Held) => unknown, options: LeadOptions): Promise<boolean> {
    let hasFailed = false;
    const serve = async (term: Held): Promise<void> => {
      try {
        await fn(term);
      } catch (error) {
        // Work that has lost its lock fails in all sorts of ways. `run` reports the loss in their place.
        // The signal cannot tell: it may have aborted for another reason first, or its timer may be late.
        hasFailed = term.isHeld() || !(term as Hold).loss;
        if (hasFailed) throw error;
      }
    };
    try {
      await this.#mutex.run(serve, options);
      return true;
    } catch (error) {
      if (isTransient(error) || isAbortBy(options.signal, error) || (isLoss(error) && !hasFailed))
        return false;
      throw error;
    }
  }

  /** Returns `undefined` as soon as `signal` aborts, and throws as soon as `close()` is called. */
  async #unlessAborted<T>(
    signal: AbortSignal | undefined,
    work: (sleep: (ms: number) => Promise<void>) => Promise<T>,
  ): Promise<T | undefined> {
    if (signal?.aborted) return undefined;
    try {
      const done = await this.#runtime.waiting({ timeoutMs: Infinity, signal }, (wait) =>
        wait.race(
          async () => ({ value: await wait.unlessAbandoned(work((ms) => wait.sleep(ms))) }),
          async () => {},
        ),
      );
      return done?.value;
    } catch (error) {
      if (!isAbortBy(signal, error)) throw error;
      return undefined;
    }
  }
}

/** Node's own functions reject with an `AbortError`, and not with the signal's reason. */
function isAbortBy(signal: AbortSignal | undefined, error: unknown): boolean {
  if (!signal?.aborted) return false;
  const { name, cause } = Object(error);
  return error === signal.reason || cause === signal.reason || name === 'AbortError';
}

/** What distinguishes one term from the next. `expires` moves with each renewal. */
function termOf(leader: Holder | null): string {
  return JSON.stringify(leader && [leader.owner, leader.process, leader.since, leader.note]);
}

import { onAbort } from '../util/abort.ts';
import type { Cancel, Clock } from '../util/clock.ts';
import { ignore } from '../util/errors.ts';
import { isTransient, type LockError } from './errors.ts';
import { AGAIN, isBlocked, type PollResult } from './poll.ts';
import { backOffMs, QUICK_RETRIES, REQUEST_TIMEOUT_MS, timeoutError } from './retry.ts';

/** However short the timeout, the server gets this long for a first answer: silence does not mean busy. */
const FIRST_ANSWER_MS = 1000;
/** How long a caller who is leaving stays for the engine to withdraw the claim. */
const WITHDRAWAL_MS = 100;

export interface WaitObserver {
  blocked(): void;
  failed(error: LockError): void;
}

interface Caller {
  resolve(won: unknown): void;
  reject(error: unknown): void;
  readonly stopListening: Cancel | undefined;
}

/** One caller's patience: its deadline and signal, and the last that was heard from the server. */
export class Wait {
  readonly startedAt: number;
  /** Who was in the way, if the engine said. */
  holder: string | undefined;
  observer: WaitObserver | undefined;
  /** Resolves when the attempt has ended and been cleaned up after, which may be after the caller left. */
  settled: Promise<void> | undefined;

  readonly #clock: Clock;
  readonly #timeoutMs: number;
  readonly #signal: AbortSignal | undefined;
  #over: boolean;
  #abandoned: { reason: unknown } | undefined;
  #news: 'busy' | LockError | undefined;
  #failures = 0;
  #overListeners: Set<() => void> | undefined;
  #woken = false;
  #endSleep: (() => void) | undefined;
  #onAbandon: ((reason: unknown) => void) | undefined;
  /** Set during a race, until the caller has been answered. */
  #caller: Caller | undefined;
  #cancelTimer: Cancel | undefined;

  constructor(clock: Clock, timeoutMs: number, signal?: AbortSignal) {
    this.#clock = clock;
    this.#timeoutMs = timeoutMs;
    this.#signal = signal;
    this.#over = timeoutMs === 0;
    this.startedAt = clock.now();
  }

  /** Whether to stop waiting. It is so from the start for a try. */
  get over(): boolean {
    return this.#over;
  }

  /** Whether the caller has no more use even for a grant. */
  get abandoned(): boolean {
    return this.#abandoned !== undefined;
  }

  /** Whether the caller was willing to wait at all. */
  get isTry(): boolean {
    return this.#timeoutMs === 0;
  }

  get elapsedMs(): number {
    return this.#clock.now() - this.startedAt;
  }

  /** `Infinity` when there is no deadline. */
  get remainingMs(): number {
    return this.#over ? 0 : Math.max(0, this.startedAt + this.#timeoutMs - this.#clock.now());
  }

  /** Calls `listener` when the wait becomes over, unless it already is. */
  onOver(listener: () => void): Cancel {
    this.#overListeners ??= new Set();
    this.#overListeners.add(listener);
    return () => this.#overListeners?.delete(listener);
  }

  /** The engine calls this whenever the server says busy. Without it, running out of time is `UNAVAILABLE`. */
  blocked(holder?: string): void {
    this.holder = holder ?? this.holder;
    this.#failures = 0;
    if (this.#news === 'busy') return;
    this.#news = 'busy';
    this.observer?.blocked();
  }

  /**
   * The polling loop of every engine. Calls `attempt` until it wins, pausing while the lock is busy and backing off
   * after a transient error. Returns `null` if the wait ends while the lock is busy.
   */
  async poll<T>(attempt: () => Promise<PollResult<T>>): Promise<T | null> {
    for (;;) {
      let result: PollResult<T>;
      try {
        result = await attempt();
      } catch (error) {
        await this.retry(error);
        continue;
      }
      if (isBlocked(result)) {
        this.blocked(result.holder);
        if (!this.#over) await this.sleep(result.retryInMs);
        if (this.#over) return null;
      } else if (result !== AGAIN) return result as T;
      else if (this.abandoned) return null;
    }
  }

  /** Pauses before another try. Throws `error` if it is no outage, or if there is no time for another. */
  async retry(error: unknown): Promise<void> {
    if (!isTransient(error)) throw error;
    this.#news = error;
    this.#failures++;
    const spent = (): boolean => (this.isTry ? this.abandoned || this.#failures > QUICK_RETRIES : this.#over);
    if (spent()) throw error;
    this.observer?.failed(error);
    const pauseMs = backOffMs(this.#failures);
    this.#woken = false;
    await (this.#over ? this.#clock.sleep(pauseMs) : this.sleep(pauseMs));
    if (spent()) throw error;
  }

  /** Returns after `ms`, when the wait is over, or on `wake()`, even one that came since the last sleep. */
  async sleep(ms: number): Promise<void> {
    if (!this.#over && !this.#woken) {
      let cancel: Cancel | undefined;
      await new Promise<void>((resolve) => {
        this.#endSleep = resolve;
        if (ms < Infinity) cancel = this.#clock.after(ms, resolve);
      });
      cancel?.();
    }
    this.#woken = false;
  }

  wake(): void {
    this.#woken = true;
    this.#endSleep?.();
  }

  /** Settles as `request` does, or rejects as soon as the wait is abandoned. One at a time. */
  unlessAbandoned<T>(request: Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      this.#onAbandon = reject;
      request.then(resolve, reject);
      if (this.#abandoned) reject(this.#abandoned.reason);
    });
  }

  /** Ends the wait, and has the caller rejected with `reason`. */
  abandon(reason: unknown): void {
    if (this.#abandoned) return;
    this.#abandoned = { reason };
    this.#end();
    this.#onAbandon?.(reason);
    this.#leaveIn(WITHDRAWAL_MS);
  }

  /**
   * Runs `attempt` and answers the caller on time, even if it hangs. `null` means busy.
   * What `attempt` wins after the caller has gone is passed to `undo`.
   */
  race<T>(attempt: () => Promise<T | null>, undo: (late: T) => Promise<unknown>): Promise<T | null> {
    const signal = this.#signal;
    if (signal?.aborted) return Promise.reject(signal.reason);
    if (this.#abandoned) return Promise.reject(this.#abandoned.reason);
    return new Promise((resolve, reject) => {
      const stopListening = signal && onAbort(signal, () => this.abandon(signal.reason));
      this.#caller = { resolve, reject, stopListening };
      if (this.isTry) this.#leaveIn(REQUEST_TIMEOUT_MS);
      else if (this.#timeoutMs < Infinity)
        this.#cancelTimer = this.#clock.at(this.startedAt + this.#timeoutMs, () => this.#expire());

      this.settled = attempt().then(
        (won) => {
          if (won !== null && this.#abandoned)
            return undo(won)
              .then(ignore, ignore)
              .then(() => void this.#leave());
          return this.#leave()?.resolve(won);
        },
        (error: unknown) => this.#leave()?.reject(error),
      );
    });
  }

  /** Lets the caller go. Gives it if it still needs an answer, which an abandoned one gets here. */
  #leave(): Caller | undefined {
    const caller = this.#caller;
    this.#caller = undefined;
    this.#cancelTimer?.();
    caller?.stopListening?.();
    if (!this.#abandoned) return caller;
    caller?.reject(this.#abandoned.reason);
    return undefined;
  }

  /** Answers the caller after a delay, whatever the engine is doing. */
  #leaveIn(delayMs: number): void {
    if (!this.#caller) return;
    this.#cancelTimer?.();
    this.#cancelTimer = this.#clock.after(delayMs, () => {
      const caller = this.#leave();
      if (this.#news === 'busy') caller?.resolve(null);
      else caller?.reject(this.#news ?? timeoutError(this.elapsedMs));
      this.abandon(undefined);
    });
  }

  #expire(): void {
    this.#end();
    this.#leaveIn(this.#news ? WITHDRAWAL_MS : Math.max(WITHDRAWAL_MS, FIRST_ANSWER_MS - this.#timeoutMs));
  }

  #end(): void {
    if (this.#over) return;
    this.#over = true;
    this.#endSleep?.();
    for (const listener of this.#overListeners ?? []) listener();
  }
}

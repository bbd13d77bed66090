import { onAbort } from '../util/abort.ts';
import type { Cancel, Clock } from '../util/clock.ts';
import { isTransient, type LockError } from './errors.ts';
import { AGAIN, isBlocked, type PollResult } from './poll.ts';
import { backOffMs, QUICK_RETRIES, REQUEST_TIMEOUT_MS, timeoutError } from './retry.ts';
import type { Scheduler } from './scheduler.ts';

/** However short the timeout, the server gets this long for a first answer: silence does not mean busy. */
const FIRST_ANSWER_MS = 1000;
/** How long the caller's answer is delayed at most, so that the engine can withdraw the claim first. */
const WITHDRAWAL_MS = 100;

export interface WaitObserver {
  /** The server answered "busy". */
  blocked(): void;
  /** A request failed, and will be retried. */
  failed(error: LockError): void;
  /** The attempt of `race` has settled, which may be after the caller was answered. */
  ended?(isWon: boolean): void;
}

/** A request whose caller can stop waiting for it. */
export interface Interruptible {
  interrupt(reason: unknown): void;
}

interface Caller {
  resolve(won: unknown): void;
  reject(error: unknown): void;
  readonly stopListening: Cancel | undefined;
}

/** One caller's deadline and abort signal, and the server's last answer to it. */
export class Wait {
  readonly startedAt: number;
  /** Who holds the lock, if the engine said. */
  holder: string | undefined;
  observer: WaitObserver | undefined;
  /** Resolves when the attempt has ended and been cleaned up after, which may be after the caller was answered. */
  settled: Promise<void> | undefined;

  readonly #clock: Clock;
  readonly #timeoutMs: number;
  readonly #signal: AbortSignal | undefined;
  readonly #scheduler: Scheduler | undefined;
  #over: boolean;
  #isSingleAttempt = false;
  #abandoned: { reason: unknown } | undefined;
  #lastAnswer: 'busy' | LockError | undefined;
  #failures = 0;
  #overListeners: Set<() => void> | undefined;
  #woken = false;
  #endSleep: (() => void) | undefined;
  #request: Interruptible | undefined;
  /** Set during a race, until the caller has been answered. */
  #caller: Caller | undefined;
  #cancelTimer: Cancel | undefined;

  /** With a `scheduler`, time spent in its backlog does not count as the server's silence. */
  constructor(clock: Clock, timeoutMs: number, signal?: AbortSignal, scheduler?: Scheduler) {
    this.#scheduler = scheduler;
    this.#clock = clock;
    this.#timeoutMs = timeoutMs;
    this.#signal = signal;
    this.#over = timeoutMs === 0;
    this.startedAt = clock.now();
  }

  /** Whether to stop waiting. For a try it is true from the start. */
  get over(): boolean {
    return this.#over || this.#isSingleAttempt;
  }

  /** Whether the caller has given up, so that even a grant would be of no use. */
  get abandoned(): boolean {
    return this.#abandoned !== undefined;
  }

  /** Whether the caller asked not to wait at all. */
  get isTry(): boolean {
    return this.#timeoutMs === 0;
  }

  get elapsedMs(): number {
    return this.#clock.now() - this.startedAt;
  }

  /** `Infinity` when there is no deadline. */
  get remainingMs(): number {
    return this.over ? 0 : Math.max(0, this.startedAt + this.#timeoutMs - this.#clock.now());
  }

  /** Calls `listener` when the wait becomes over, unless it already is. */
  onOver(listener: () => void): Cancel {
    this.#overListeners ??= new Set();
    this.#overListeners.add(listener);
    return () => this.#overListeners?.delete(listener);
  }

  /** The engine calls this whenever the server reports the lock busy. Without it, a timeout is `UNAVAILABLE`. */
  blocked(holder?: string): void {
    this.holder = holder ?? this.holder;
    this.#failures = 0;
    this.#lastAnswer = 'busy';
    this.observer?.blocked();
  }

  /**
   * The polling loop of every engine. Calls `attempt` until it wins, pausing while the lock is busy and backing off
   * after a transient error. Returns `null` if the wait ends while the lock is busy.
   */
  async poll<T>(attempt: () => PollResult<T> | Promise<PollResult<T>>): Promise<T | null> {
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
        if (!this.over) await this.sleep(result.retryInMs);
        if (this.over) return null;
      } else if (result !== AGAIN) return result as T;
      else if (this.abandoned) return null;
    }
  }

  /** Pauses before another try. Throws `error` if it is not transient, or if there is no time for another. */
  async retry(error: unknown): Promise<void> {
    if (!isTransient(error)) throw error;
    this.#lastAnswer = error;
    this.#failures++;
    const spent = (): boolean => (this.isTry ? this.abandoned || this.#failures > QUICK_RETRIES : this.over);
    if (spent()) throw error;
    this.observer?.failed(error);
    const pauseMs = backOffMs(this.#failures, this.#clock.backOff);
    this.#woken = false;
    await (this.over ? this.#clock.sleep(pauseMs) : this.sleep(pauseMs));
    if (spent()) throw error;
  }

  /** Returns after `ms`, when the wait is over, or on `wake()`, even one that came since the last sleep. */
  async sleep(ms: number): Promise<void> {
    if (!this.over && !this.#woken) {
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

  /** Interrupts `request` as soon as the wait is abandoned. One at a time. */
  interruptIfAbandoned(request: Interruptible): void {
    this.#request = request;
    if (this.#abandoned) request.interrupt(this.#abandoned.reason);
  }

  /** Settles as `request` does, or rejects as soon as the wait is abandoned. One at a time. */
  unlessAbandoned<T>(request: Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      request.then(resolve, reject);
      this.interruptIfAbandoned({ interrupt: reject });
    });
  }

  /** Runs `attempt` with `over` true, so that the engine asks once. The deadline and the signal still apply. */
  async withoutWaiting<T>(attempt: () => Promise<T>): Promise<T> {
    this.#isSingleAttempt = true;
    try {
      return await attempt();
    } finally {
      this.#isSingleAttempt = false;
    }
  }

  /** Ends the wait, and has the caller rejected with `reason`. */
  abandon(reason: unknown): void {
    if (this.#abandoned) return;
    this.#abandoned = { reason };
    this.#end();
    this.#request?.interrupt(reason);
    this.#giveUpIn(WITHDRAWAL_MS);
  }

  /** Called by `close()`. */
  shutDown(reason: LockError): void {
    this.abandon(reason);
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
      if (this.isTry) this.#giveUpAfterSilence(REQUEST_TIMEOUT_MS);
      else if (this.#timeoutMs < Infinity)
        this.#cancelTimer = this.#clock.at(this.startedAt + this.#timeoutMs, () => this.#expire());

      const onSettled = (won: T | null): Promise<void> | void => {
        this.observer?.ended?.(won !== null);
        if (won === null || !this.#abandoned) return this.#detachCaller()?.resolve(won);
        const finish = (): void => void this.#detachCaller();
        return undo(won).then(finish, finish);
      };
      const onFailed = (error: unknown): void => {
        this.observer?.ended?.(false);
        this.#detachCaller()?.reject(error);
      };
      try {
        this.settled = attempt().then(onSettled, onFailed);
      } catch (error) {
        onFailed(error);
      }
    });
  }

  /** Detaches the caller. Rejects it if the wait was abandoned; otherwise returns it, still to be settled. */
  #detachCaller(): Caller | undefined {
    const caller = this.#caller;
    this.#caller = undefined;
    this.#cancelTimer?.();
    caller?.stopListening?.();
    if (!this.#abandoned) return caller;
    caller?.reject(this.#abandoned.reason);
    return undefined;
  }

  #expire(): void {
    this.#end();
    if (this.#lastAnswer) this.#giveUpIn(WITHDRAWAL_MS);
    else this.#giveUpAfterSilence(FIRST_ANSWER_MS, this.#clock.now() + WITHDRAWAL_MS);
  }

  #giveUpIn(delayMs: number): void {
    if (!this.#caller) return;
    this.#cancelTimer?.();
    this.#cancelTimer = this.#clock.after(delayMs, () => this.#giveUp());
  }

  /** Gives up once the server has been silent for `limitMs`, and not before `earliest`. */
  #giveUpAfterSilence(limitMs: number, earliest = -Infinity): void {
    if (!this.#caller || this.#abandoned) return;
    const since = Math.max(this.startedAt, earliest - limitMs);
    const giveUp = (): void => this.#giveUp();
    this.#cancelTimer =
      this.#scheduler?.afterSilence(since, limitMs, giveUp) ?? this.#clock.at(since + limitMs, giveUp);
  }

  /** Answers the caller with what is known so far, whatever the engine is doing. */
  #giveUp(): void {
    const caller = this.#detachCaller();
    if (this.#lastAnswer === 'busy') caller?.resolve(null);
    else caller?.reject(this.#lastAnswer ?? timeoutError(this.elapsedMs));
    this.abandon(undefined);
  }

  #end(): void {
    if (this.#over) return;
    this.#over = true;
    this.#endSleep?.();
    for (const listener of this.#overListeners ?? []) listener();
  }
}

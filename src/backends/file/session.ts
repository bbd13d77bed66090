import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Context } from '../../core/contracts.ts';
import { LockError, transientError } from '../../core/errors.ts';
import type { Mode } from '../../core/modes.ts';
import { jitter } from '../../core/retry.ts';
import type { LockCommand, ServerLock, Session, SessionOptions } from '../../engines/session/index.ts';
import { Alarm, listen } from './alarm.ts';
import { ring, TOUCH_MS } from './cards.ts';
import { explain } from './faults.ts';
import type { LockedFile } from './locked-file.ts';
import type { Attempt, Tenure } from './tenure.ts';

/** A holder that is killed rings nobody, so the first in the queue looks often. */
const FRONT_POLL_MS = 20;
const BACK_POLL_MS = 200;
/** The pauses after which a lock that nobody claims is taken to be busy all the same. */
const SETTLING_MS = [1, 2, 5, 20, 100];
const LONGEST_RUN_MS = 5;

let lastTurnAt = 0;

/** The files of one hold. They are closed together, by us or by the kernel. */
export class FileSession implements Session {
  readonly id = '';
  readonly #context: Context;
  readonly #terms: SessionOptions;
  readonly #tenureOf: (target: ServerLock) => Tenure;
  readonly #tenures = new Map<string, Tenure>();
  readonly #alarm: Alarm;
  #isInterrupted = false;
  #isClosed = false;

  constructor(context: Context, terms: SessionOptions, tenureOf: (target: ServerLock) => Tenure) {
    this.#context = context;
    this.#terms = terms;
    this.#tenureOf = tenureOf;
    this.#alarm = new Alarm(context.clock);
  }

  async apply(steps: readonly LockCommand[]): Promise<boolean[]> {
    // Nothing here waits for I/O, so a caller's loop would otherwise starve timers and signals.
    if (performance.now() - lastTurnAt > LONGEST_RUN_MS) {
      await nextTurn();
      lastTurnAt = performance.now();
    }
    const answers: boolean[] = [];
    for (const step of steps) {
      try {
        answers.push(step.action === 'try' ? await this.#try(step) : this.#do(step));
      } catch (error) {
        throw explain(error, step.key);
      }
    }
    return answers;
  }

  async wait(target: ServerLock, waitMs: number): Promise<boolean> {
    this.#isInterrupted = false;
    const tenure = this.#begin(target);
    try {
      const isWon = await this.#queue(tenure, tenure.enqueue(target.mode), target.mode, waitMs);
      if (isWon) tenure.dequeue();
      else this.#end(target.key);
      return isWon;
    } catch (error) {
      throw explain(error, target.key);
    }
  }

  async convert({ key, mode }: ServerLock, from: Mode, waitMs: number): Promise<boolean> {
    const tenure = this.#tenures.get(key);
    if (!tenure) return false;
    this.#isInterrupted = false;
    try {
      const card = tenure.beginConversion();
      const isDone = await this.#queue(tenure, card, mode, waitMs);
      // Whoever is in the way of the old mode is about to see the card and stand back.
      while (!isDone && this.#attempt(tenure, from) !== 'won') await this.#alarm.sleep(1);
      if (!tenure.stands()) throw new LockError('LOST', 'the lock file was deleted');
      tenure.dequeue();
      return isDone;
    } catch (error) {
      const failure = explain(error, key);
      if (failure.code !== 'UNSUPPORTED') this.#terms.onLost(failure);
      throw failure;
    }
  }

  async interrupt(): Promise<void> {
    this.#isInterrupted = true;
    this.#alarm.ring();
  }

  async listen(key: string, wake: () => void): Promise<() => void> {
    return listen(key, wake);
  }

  /** Once its file has been deleted, a lock keeps nobody out. */
  async ping(): Promise<string> {
    for (const [key, tenure] of this.#tenures) {
      try {
        if (!tenure.stands()) this.#terms.onLost('the lock file was deleted');
      } catch (error) {
        throw explain(error, key);
      }
    }
    return this.id;
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    this.#alarm.ring();
    for (const key of [...this.#tenures.keys()].reverse()) this.#end(key);
  }

  async #try(target: ServerLock): Promise<boolean> {
    const tenure = this.#begin(target);
    for (let looks = 0; ; looks++) {
      const outcome = this.#attempt(tenure, target.mode);
      if (outcome === 'won') return true;
      const pauseMs = SETTLING_MS[looks];
      if (outcome !== 'unsettled' || pauseMs === undefined) return this.#end(target.key);
      await this.#alarm.sleep(pauseMs);
    }
  }

  #do(step: LockCommand): boolean {
    if (step.action === 'unlock') return this.#end(step.key);
    if (step.action === 'probe') return this.#tenureOf(step).isFree(step.mode);
    ring(step.key);
    return true;
  }

  async #queue(tenure: Tenure, card: LockedFile | undefined, mode: Mode, waitMs: number): Promise<boolean> {
    const { clock, pollMs } = this.#context;
    const stopListening = card && waitMs > 0 ? listen(card.path, this.#alarm.ring) : undefined;
    try {
      for (let startedAt = clock.now(), touchedAt = startedAt; ; ) {
        const outcome = this.#attempt(tenure, mode);
        if (outcome === 'won') return true;
        const now = clock.now();
        const leftMs = startedAt + waitMs - now;
        if (leftMs <= 0 || this.#isInterrupted) return false;
        if (now - touchedAt >= TOUCH_MS) {
          touchedAt = now;
          card?.touch();
        }
        const pauseMs = jitter(pollMs ?? (outcome === 'behind' ? BACK_POLL_MS : FRONT_POLL_MS));
        await this.#alarm.sleep(Math.min(pauseMs, leftMs, TOUCH_MS));
      }
    } finally {
      stopListening?.();
    }
  }

  #attempt(tenure: Tenure, mode: Mode): Attempt {
    if (this.#isClosed) throw transientError('the session ended');
    return tenure.attempt(mode);
  }

  #begin(target: ServerLock): Tenure {
    if (this.#isClosed) throw transientError('the session ended');
    const tenure = this.#tenureOf(target);
    this.#tenures.set(target.key, tenure);
    return tenure;
  }

  #end(key: string): boolean {
    const tenure = this.#tenures.get(key);
    this.#tenures.delete(key);
    return tenure?.end() ?? false;
  }
}

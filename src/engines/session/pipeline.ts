import type { LockError } from '../../core/errors.ts';
import type { Wait } from '../../core/wait.ts';
import type { Cancel, Clock } from '../../util/clock.ts';
import { ignore } from '../../util/errors.ts';
import type { LockCommand, Session } from './adapter.ts';

const LARGEST_BATCH = 512;
/** A batch this large goes without waiting for the tick to end, so that the server works while we fill the next. */
const WORTHWHILE_BATCH = 32;
/** A wait that ran out of time is about to end by itself, unless the server rounded its time up. */
const FIRST_INTERRUPT_MS = 10;
const NEXT_INTERRUPT_MS = 50;

interface Task<T> {
  resolve(value: T): void;
  reject(error: unknown): void;
}

interface Batch {
  readonly steps: LockCommand[];
  readonly tasks: Task<boolean>[];
}

interface Call extends Task<unknown> {
  request(session: Session): Promise<unknown>;
  /** What puts the session right if the request fails. */
  readonly undo: readonly LockCommand[];
}

/** Gives a session its requests one at a time and in order. Steps that gather in the meantime go together. */
export class Pipeline {
  /** Whether the session could be opened. */
  readonly opened: Promise<boolean>;
  readonly #clock: Clock;
  readonly #onBroken: (cause: unknown) => void;
  readonly #queue: (Batch | Call)[] = [];
  /** Whether the first in the queue is with the server. */
  #isSending = false;
  #gathering: Batch | undefined;
  #session: Session | undefined;
  #silentMs = 0;
  #closed: { error: LockError; done: Promise<void> } | undefined;

  constructor(clock: Clock, opening: Promise<Session>, onBroken: (cause: unknown) => void) {
    this.#clock = clock;
    this.#onBroken = onBroken;
    this.opened = opening.then(Boolean, () => false);
    opening.then((session) => {
      this.#session = session;
      if (this.#closed) session.close().catch(ignore);
      else void this.#drain();
    }, onBroken);
  }

  get isOpen(): boolean {
    return this.#session !== undefined;
  }

  get isBusy(): boolean {
    return this.#queue.length > 0;
  }

  get canListen(): boolean {
    return this.#session?.listen !== undefined;
  }

  /** Gives the time for which an answer has been overdue. */
  addSilence(ms: number): number {
    this.#silentMs = this.#session?.isQueuedBehindUser?.() ? 0 : this.#silentMs + ms;
    return this.#silentMs;
  }

  step(step: LockCommand): Promise<boolean> {
    if (this.#closed) return Promise.reject(this.#closed.error);
    if (!this.#gathering || this.#gathering.steps.length === LARGEST_BATCH) {
      this.#gathering = { steps: [], tasks: [] };
      this.#enqueue(this.#gathering);
    }
    const { steps, tasks } = this.#gathering;
    steps.push(step);
    const answer = new Promise<boolean>((resolve, reject) => tasks.push({ resolve, reject }));
    if (steps.length === WORTHWHILE_BATCH) void this.#drain();
    return answer;
  }

  call<T>(request: (session: Session) => Promise<T>, undo: readonly LockCommand[] = []): Promise<T> {
    if (this.#closed) return Promise.reject(this.#closed.error);
    this.#gathering = undefined;
    return new Promise((resolve, reject) => this.#enqueue({ request, undo, resolve, reject }));
  }

  /** A call that may block for `waitMs`, and is interrupted when `wait` is over. */
  block(
    request: (session: Session) => Promise<boolean>,
    waitMs: number,
    wait: Wait,
    undo?: readonly LockCommand[],
  ): Promise<boolean> {
    return this.call(async (session) => {
      if (wait.over && waitMs > 0) return false;
      this.#silentMs = -waitMs;
      let interrupted: Promise<void> | undefined;
      let cancelTimer: Cancel | undefined;
      let isBlocked = true;
      const interruptIn = (delayMs: number): void => {
        if (!isBlocked) return;
        cancelTimer = this.#clock.after(delayMs, () => {
          const again = (): void => interruptIn(NEXT_INTERRUPT_MS);
          interrupted = session.interrupt?.().then(again, again);
        });
      };
      const stopListening = wait.onOver(() => {
        this.#silentMs = 0;
        interruptIn(wait.abandoned ? 0 : FIRST_INTERRUPT_MS);
      });
      try {
        return await request(session);
      } finally {
        isBlocked = false;
        stopListening();
        cancelTimer?.();
        // An interrupt hits whatever is running when it lands.
        if (interrupted) await interrupted;
      }
    }, undo);
  }

  /** Fails whatever is pending or asked later with `error`. */
  close(error: LockError): Promise<void> {
    this.#closed ??= { error, done: this.#session?.close().catch(ignore) ?? Promise.resolve() };
    for (const entry of this.#queue.splice(0)) {
      for (const task of 'tasks' in entry ? entry.tasks : [entry]) task.reject(error);
    }
    return this.#closed.done;
  }

  #enqueue(entry: Batch | Call): void {
    // After the promise jobs of this tick, so that all the callers whom one answer set going are in.
    if (this.#queue.push(entry) === 1 && this.#session) process.nextTick(this.#drain);
  }

  readonly #drain = async (): Promise<void> => {
    const session = this.#session;
    const entry = this.#queue[0];
    if (!session || !entry || this.#isSending) return;
    this.#isSending = true;
    if (entry === this.#gathering) this.#gathering = undefined;
    try {
      if ('tasks' in entry) {
        const answers = await session.apply(entry.steps);
        for (let i = 0; i < entry.tasks.length; i++) entry.tasks[i]?.resolve(answers[i] === true);
      } else entry.resolve(await entry.request(session));
    } catch (error) {
      await this.#recover(session, entry, error);
    }
    this.#silentMs = 0;
    this.#queue.shift();
    this.#isSending = false;
    const next = this.#queue[0];
    if (next && 'steps' in next && next.steps.length >= WORTHWHILE_BATCH) void this.#drain();
    else if (next) process.nextTick(this.#drain);
  };

  /** A request that failed may have got halfway. Closing is the last resort, since the other holds end with it. */
  async #recover(session: Session, entry: Batch | Call, error: unknown): Promise<void> {
    if (this.#closed) return;
    const undo: readonly LockCommand[] =
      'tasks' in entry
        ? entry.steps.flatMap((step) => (step.action === 'notify' ? [] : { ...step, action: 'unlock' }))
        : entry.undo;
    try {
      await (undo.length > 0 ? session.apply(undo) : session.ping());
    } catch {
      return this.#onBroken(error);
    }
    if (!('tasks' in entry)) return entry.reject(error);
    for (const [i, task] of entry.tasks.entries()) {
      if (entry.steps[i]?.action === 'unlock') task.resolve(true);
      else task.reject(error);
    }
  }
}

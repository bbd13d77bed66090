import type { Held, Lock } from '../../core/types.ts';
import { ignore } from '../../util/errors.ts';
import { ActiveRequest } from './active-request.ts';
import type { LockRequest } from './request.ts';
import type { LockMode } from './types.ts';

/** What a queue needs of its manager. */
interface QueueContext {
  readonly note: string;
  lock(mode: LockMode): Lock;
  evict(): Promise<unknown>;
  /** Called when the queue has nothing left to remember. */
  onIdle(): void;
}

/**
 * One manager's requests for one name. The specification decides each request in a single step. Here a
 * decision takes a round trip, so they are made one at a time, in order of arrival.
 */
export class RequestQueue {
  readonly held = new Set<ActiveRequest>();
  readonly pending = new Set<ActiveRequest>();
  /** Resolves when each request so far has been granted, refused or left to wait. */
  decided: Promise<void> = Promise.resolve();
  readonly #context: QueueContext;
  #tasks = 0;

  constructor(context: QueueContext) {
    this.#context = context;
  }

  add(request: LockRequest): Promise<unknown> {
    const active = new ActiveRequest(request);
    this.decided = this.#track(
      active,
      this.decided.then(() => this.#decide(active)),
    );
    return active.result;
  }

  async #decide(active: ActiveRequest): Promise<void> {
    const { steal, ifAvailable, callback } = active.request;
    if (active.hasFailed) return;
    if (steal) return this.#steal(active);
    if (this.#isGrantable(active) && (await this.#try(active))) return;
    if (ifAvailable) active.resolve(Promise.resolve(null).then(callback));
    else this.#wait(active);
  }

  #isGrantable({ mode }: ActiveRequest): boolean {
    const [holder] = this.held;
    const isWaiting = (active: ActiveRequest): boolean => !active.hasFailed;
    return !some(this.pending, isWaiting) && (!holder || (mode === 'shared' && holder.mode === 'shared'));
  }

  async #steal(stealer: ActiveRequest): Promise<void> {
    const displaced = [...this.pending];
    for (const active of displaced) active.withdraw();
    const holders = [...this.held];
    for (const active of holders) active.markStolen();
    await Promise.all([...displaced, ...holders].map(({ attempt }) => attempt));
    try {
      if (await this.#try(stealer)) return;
      await this.#context.evict();
      if (!(await this.#try(stealer))) this.#wait(stealer);
    } finally {
      for (const active of displaced) this.#wait(active);
    }
  }

  /** Returns `false` if the lock is busy, as soon as that is known. */
  #try(active: ActiveRequest): Promise<boolean> {
    const lock = this.#context.lock(active.mode);
    return new Promise((decide) => {
      const work = (held: Held): Promise<unknown> => {
        decide(true);
        return this.#hold(active, held);
      };
      const run = lock.tryRun(work, { note: this.#context.note }).then((result) => {
        if (result.ran) active.resolve(result.value);
        else decide(false);
      });
      active.attempt = this.#track(active, run).then(() => decide(true));
    });
  }

  #wait(active: ActiveRequest): void {
    if (active.hasFailed) return;
    const signal = active.beginWait();
    this.pending.add(active);
    const run = this.#context
      .lock(active.mode)
      .run((held) => this.#hold(active, held), { note: this.#context.note, signal, timeout: Infinity })
      .then(active.resolve, (error: unknown) => {
        if (!signal.aborted) throw error;
      });
    active.attempt = this.#track(
      active,
      run.finally(() => this.pending.delete(active)),
    );
  }

  async #hold(active: ActiveRequest, held: Held): Promise<unknown> {
    this.pending.delete(active);
    this.held.add(active);
    try {
      // Requests that were made together must find this one holding, however quick its callback.
      return await active.work(held, this.decided);
    } finally {
      await held.release();
      this.held.delete(active);
    }
  }

  /** Keeps the queue until `task` has ended, and passes its error to the request's caller. */
  async #track(active: ActiveRequest, task: Promise<unknown>): Promise<void> {
    this.#tasks++;
    await task.then(ignore, (error: unknown) => active.fail(error));
    if (--this.#tasks === 0) this.#context.onIdle();
  }
}

function some<T>(items: Iterable<T>, matches: (item: T) => boolean): boolean {
  for (const item of items) if (matches(item)) return true;
  return false;
}

import type { Held, Lock } from '../../core/types.ts';
import type { Clock } from '../../util/clock.ts';
import { ignore } from '../../util/errors.ts';
import type { Serial } from '../../util/serial.ts';
import { ActiveRequest } from './active-request.ts';
import type { LockRequest } from './request.ts';
import type { LockMode } from './types.ts';

/** How long `query` waits for a waiter to be granted. Another process may have been granted in its place. */
const HAND_OFF_MS = 1000;

/** What a queue needs of its manager. */
interface QueueContext {
  readonly note: string;
  readonly clock: Clock;
  /** Orders the callbacks of all the manager's names. */
  readonly inOrder: Serial;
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
  /** When a request last stopped holding or waiting, which may have let others in. */
  #leftAt = -Infinity;
  /** Called at the next change to `held` or `pending`. */
  readonly #onChange: (() => void)[] = [];

  constructor(context: QueueContext) {
    this.#context = context;
  }

  add(request: LockRequest): Promise<unknown> {
    const active = new ActiveRequest(request);
    this.decided = this.#track(
      active,
      this.decided.then(() => this.#decide(active)),
    );
    const { decided } = this;
    active.turn = this.#context.inOrder(async () => {
      await decided;
      // Requests that were made together must find this one holding, however quick its callback.
      await this.decided;
    });
    return active.result;
  }

  /**
   * Resolves once the waiters that a release has let in have been granted. The specification does both in one step.
   * `isUnderWay` says that the server already shows such a grant.
   */
  async handedOff(isUnderWay = false): Promise<void> {
    const { clock } = this.#context;
    await this.decided;
    const endsAt = (isUnderWay ? clock.now() : this.#leftAt) + HAND_OFF_MS;
    while (clock.now() < endsAt) {
      const [first] = this.pending;
      if (!first || !(first.hasFailed || this.#fitsBesideHolders(first))) return;
      const changed = new Promise<void>((resolve) => this.#onChange.push(resolve));
      await clock.within(endsAt - clock.now(), changed, ignore);
    }
  }

  async #decide(active: ActiveRequest): Promise<void> {
    const { steal, ifAvailable, callback } = active.request;
    if (active.hasFailed) return;
    if (steal) return this.#steal(active);
    if (this.#isGrantable(active) && (await this.#try(active))) return;
    if (ifAvailable) active.resolve(active.whenDue(this.decided, () => callback(null)));
    else this.#wait(active);
  }

  #isGrantable(active: ActiveRequest): boolean {
    return !some(this.pending, ({ hasFailed }) => !hasFailed) && this.#fitsBesideHolders(active);
  }

  #fitsBesideHolders({ mode }: ActiveRequest): boolean {
    const [holder] = this.held;
    return !holder || (mode === 'shared' && holder.mode === 'shared');
  }

  #leave(set: Set<ActiveRequest>, active: ActiveRequest): void {
    if (!set.delete(active)) return;
    this.#leftAt = this.#context.clock.now();
    for (const notify of this.#onChange.splice(0)) notify();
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
      run.finally(() => this.#leave(this.pending, active)),
    );
  }

  async #hold(active: ActiveRequest, held: Held): Promise<unknown> {
    this.#leave(this.pending, active);
    this.held.add(active);
    try {
      return await active.work(held, this.decided);
    } finally {
      await held.release();
      this.#leave(this.held, active);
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

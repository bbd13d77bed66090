import type { Held, Lock } from '../../core/types.ts';
import { ignore } from '../../util/errors.ts';
import type { LockRequest } from './request.ts';
import { Ticket } from './ticket.ts';
import type { LockMode } from './types.ts';

/** One name at the back end. */
interface Target {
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
  readonly held = new Set<Ticket>();
  readonly pending = new Set<Ticket>();
  /** Resolves when each request so far has been granted, refused or left to wait. */
  decided: Promise<void> = Promise.resolve();
  readonly #target: Target;
  #tasks = 0;

  constructor(target: Target) {
    this.#target = target;
  }

  add(request: LockRequest): Promise<unknown> {
    const ticket = new Ticket(request);
    this.decided = this.#track(
      ticket,
      this.decided.then(() => this.#decide(ticket)),
    );
    return ticket.result;
  }

  async #decide(ticket: Ticket): Promise<void> {
    const { steal, ifAvailable, callback } = ticket.request;
    if (ticket.hasFailed) return;
    if (steal) return this.#steal(ticket);
    if (this.#isGrantable(ticket) && (await this.#try(ticket))) return;
    if (ifAvailable) ticket.resolve(Promise.resolve(null).then(callback));
    else this.#wait(ticket);
  }

  #isGrantable({ mode }: Ticket): boolean {
    const [holder] = this.held;
    const isWaiting = (ticket: Ticket): boolean => !ticket.hasFailed;
    return !some(this.pending, isWaiting) && (!holder || (mode === 'shared' && holder.mode === 'shared'));
  }

  async #steal(thief: Ticket): Promise<void> {
    const displaced = [...this.pending];
    for (const ticket of displaced) ticket.withdraw();
    const holders = [...this.held];
    for (const ticket of holders) ticket.surrender();
    await Promise.all([...displaced, ...holders].map(({ attempt }) => attempt));
    try {
      if (await this.#try(thief)) return;
      await this.#target.evict();
      if (!(await this.#try(thief))) this.#wait(thief);
    } finally {
      for (const ticket of displaced) this.#wait(ticket);
    }
  }

  /** Gives `false` if the lock is busy, as soon as that is known. */
  #try(ticket: Ticket): Promise<boolean> {
    const lock = this.#target.lock(ticket.mode);
    return new Promise((isOver) => {
      const work = (held: Held): Promise<unknown> => {
        isOver(true);
        return this.#hold(ticket, held);
      };
      const run = lock.tryRun(work, { note: this.#target.note }).then((result) => {
        if (result.ran) ticket.resolve(result.value);
        else isOver(false);
      });
      ticket.attempt = this.#track(ticket, run).then(() => isOver(true));
    });
  }

  #wait(ticket: Ticket): void {
    if (ticket.hasFailed) return;
    const signal = ticket.beginWait();
    this.pending.add(ticket);
    const run = this.#target
      .lock(ticket.mode)
      .run((held) => this.#hold(ticket, held), { note: this.#target.note, signal, timeout: Infinity })
      .then(ticket.resolve, (error: unknown) => {
        if (!signal.aborted) throw error;
      });
    ticket.attempt = this.#track(
      ticket,
      run.finally(() => this.pending.delete(ticket)),
    );
  }

  async #hold(ticket: Ticket, held: Held): Promise<unknown> {
    this.pending.delete(ticket);
    this.held.add(ticket);
    try {
      // Requests that were made together must find this one holding, however quick its callback.
      return await ticket.work(held, this.decided);
    } finally {
      await held.release();
      this.held.delete(ticket);
    }
  }

  /** Keeps the queue in being until `task` has ended, and gives its error to the ticket's caller. */
  async #track(ticket: Ticket, task: Promise<unknown>): Promise<void> {
    this.#tasks++;
    await task.then(ignore, (error: unknown) => ticket.fail(error));
    if (--this.#tasks === 0) this.#target.onIdle();
  }
}

function some<T>(items: Iterable<T>, matches: (item: T) => boolean): boolean {
  for (const item of items) if (matches(item)) return true;
  return false;
}

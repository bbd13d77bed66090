import type { Cancel, Clock } from '../util/clock.ts';
import { Fifo } from '../util/fifo.ts';
import { isTransient, transientError } from './errors.ts';

const DEFAULT_MAX_IN_FLIGHT = 64;

/** How the scheduler treats one request. */
export interface Admission {
  /** For renewals and releases, which go ahead of all other requests. */
  readonly isUrgent?: boolean;
  /**
   * For a request that a holder waits for, which goes ahead of new acquisitions. Behind them, a burst would take
   * all its locks before it released any, and have more leases than the server can renew.
   */
  readonly isForHolder?: boolean;
  /** Asked when a queued request's turn comes. If it returns `false`, the request is not sent. */
  isWanted?(): boolean;
}

/** A request that waits for room. */
export interface Queued {
  readonly admission: Admission;
  /** Called once it counts as in flight. */
  start(): void;
  /** Called instead if it is no longer wanted. */
  reject(error: unknown): void;
}

const ORDINARY: Admission = {};
export const FOR_HOLDER: Admission = { isForHolder: true };
export const URGENT: Admission = { isUrgent: true };

/**
 * Bounds the requests that one `Locks` has in flight, and queues the rest in order. A request's own timeout and
 * lease start when it is admitted, so time in this queue is never taken for the server's silence.
 *
 * Up to `maxInFlight` ordinary requests are in flight, and as many urgent ones again, so requests that hang
 * cannot keep a renewal out.
 */
export class Scheduler {
  readonly #clock: Clock;
  readonly #maxInFlight: number;
  readonly #urgent = new Fifo<Queued>();
  readonly #forHolders = new Fifo<Queued>();
  readonly #ordinary = new Fifo<Queued>();
  #inFlight = 0;
  #urgentInFlight = 0;
  /** How many more requests must finish before the last one that was queued has. */
  #backlog = 0;
  #lastProgressAt = -Infinity;

  constructor(clock: Clock, maxInFlight = DEFAULT_MAX_IN_FLIGHT) {
    this.#clock = clock;
    this.#maxInFlight = maxInFlight;
  }

  /**
   * When the server last answered during a backlog. Requests are then delayed by load and not by silence, so a
   * limit on silence counts from here. Without a backlog it stands still: other traffic does not excuse a request
   * that is stuck on a dead connection.
   */
  get lastProgressAt(): number {
    return this.#lastProgressAt;
  }

  /** Records progress through a backlog that is not in this queue. */
  noteProgress(): void {
    this.#lastProgressAt = this.#clock.now();
  }

  /** Fires `limitMs` after `since` or after `lastProgressAt`, whichever is later, and at `latest` in any case. */
  afterSilence(since: number, limitMs: number, fire: () => void, latest = Infinity): Cancel {
    const onDue = (): void => {
      const dueAt = Math.min(this.#lastProgressAt + limitMs, latest);
      if (dueAt > this.#clock.now()) cancel = this.#clock.at(dueAt, onDue);
      else fire();
    };
    let cancel = this.#clock.at(Math.min(since + limitMs, latest), onDue);
    return () => cancel();
  }

  /**
   * Calls `request` when there is room, at once if there is. It counts as in flight until it settles, so
   * put any timeout outside this call. `request` may make several round trips, but must not call `run` itself.
   */
  run<T>(request: () => Promise<T>, admission: Admission = ORDINARY): Promise<T> {
    if (this.tryStart(admission)) return this.#track(request, admission);
    return new Promise((resolve, reject) => {
      this.enqueue({ admission, reject, start: () => this.#track(request, admission).then(resolve, reject) });
    });
  }

  /**
   * Counts a request as in flight, if there is room and nothing is queued before it. With `enqueue` and `finish`,
   * this is `run` for a caller that has a promise of its own.
   */
  tryStart({ isUrgent = false }: Admission): boolean {
    if ((isUrgent ? this.#urgent : this.#ordinary).length > 0 || !this.#hasRoom(isUrgent)) return false;
    this.#count(isUrgent, 1);
    return true;
  }

  enqueue(queued: Queued): void {
    const { isUrgent, isForHolder } = queued.admission;
    (isUrgent ? this.#urgent : isForHolder ? this.#forHolders : this.#ordinary).push(queued);
  }

  /** Call it once for each request that was started, in a later microtask. A permanent error is an answer too. */
  finish({ isUrgent = false }: Admission, error?: unknown): void {
    this.#count(isUrgent, -1);
    if (this.#urgent.length + this.#forHolders.length + this.#ordinary.length > 0) {
      this.#admit(this.#urgent, true);
      this.#admit(this.#forHolders, false);
      this.#admit(this.#ordinary, false);
      this.#backlog = this.#inFlight;
    } else if (this.#backlog > 0) this.#backlog--;
    if (this.#backlog > 0 && !isTransient(error)) this.noteProgress();
  }

  #hasRoom(isUrgent: boolean): boolean {
    return (isUrgent ? this.#urgentInFlight : this.#inFlight) < this.#maxInFlight;
  }

  #count(isUrgent: boolean, change: 1 | -1): void {
    this.#inFlight += change;
    if (isUrgent) this.#urgentInFlight += change;
  }

  #track<T>(request: () => Promise<T>, admission: Admission): Promise<T> {
    let answer: Promise<T>;
    try {
      answer = request();
    } catch (error) {
      answer = Promise.reject(error);
    }
    answer.then(
      () => this.finish(admission),
      (error: unknown) => this.finish(admission, error),
    );
    return answer;
  }

  #admit(queue: Fifo<Queued>, isUrgent: boolean): void {
    while (queue.length > 0 && this.#hasRoom(isUrgent)) {
      const next = queue.shift() as Queued;
      if (next.admission.isWanted?.() ?? true) {
        this.#count(isUrgent, 1);
        next.start();
      } else next.reject(transientError('the request was still queued behind others when its time ran out'));
    }
  }
}

export type Outcome = 'granted' | 'waited' | 'timeout' | 'deadlock' | 'cancelled';

export interface Entry<S> {
  readonly session: S;
  readonly name: string;
  readonly mode: string;
  /** What the lock ends with, at the latest. */
  readonly owner: 'session' | 'transaction';
}

interface Waiter<S> extends Entry<S> {
  settle(outcome: Outcome): void;
}

/**
 * What SQL Server's and Oracle's lock managers have in common. A session never conflicts with itself, a newcomer
 * does not pass a waiter, a holder who asks again waits only for other holders, and whoever closes a cycle is the
 * victim. Each grant is an entry of its own.
 */
export class LockManager<S> {
  readonly #admits: Record<string, string[]>;
  readonly #locks = new Map<string, { held: Entry<S>[]; queue: Waiter<S>[] }>();
  readonly #waiting = new Map<S, Waiter<S>>();

  /** `admits` gives, for each mode, those that may be held beside it. */
  constructor(admits: Record<string, string[]>) {
    this.#admits = admits;
  }

  get entries() {
    return [...this.#locks.values()].flatMap(({ held, queue }) => [
      ...held.map((entry) => ({ ...entry, granted: true })),
      ...queue.map((entry) => ({ ...entry, granted: false })),
    ]);
  }

  heldBy(session: S, name: string) {
    return this.#locks.get(name)?.held.filter((entry) => entry.session === session) ?? [];
  }

  isFree(entry: Entry<S>) {
    return this.#blockers(entry).length === 0;
  }

  async request(entry: Entry<S>, timeoutMs: number): Promise<Outcome> {
    const isFree = this.isFree(entry);
    if (!isFree && timeoutMs === 0) return 'timeout';
    const lock = this.#locks.get(entry.name) ?? { held: [], queue: [] };
    this.#locks.set(entry.name, lock);
    if (isFree) {
      lock.held.push(entry);
      return 'granted';
    }
    return new Promise((resolve) => {
      const settle = (outcome: Outcome) => {
        clearTimeout(timer);
        this.#waiting.delete(entry.session);
        lock.queue.splice(lock.queue.indexOf(waiter), 1);
        if (outcome === 'waited') lock.held.push(entry);
        resolve(outcome);
        this.#serve(entry.name);
      };
      const waiter = { ...entry, settle };
      const timer = timeoutMs < Infinity ? setTimeout(settle, timeoutMs, 'timeout').unref() : undefined;
      if (this.heldBy(entry.session, entry.name).length > 0) lock.queue.unshift(waiter);
      else lock.queue.push(waiter);
      this.#waiting.set(entry.session, waiter);
      if (this.#awaits(entry.session, entry.session, new Set())) settle('deadlock');
    });
  }

  release(entry: Entry<S>) {
    const lock = this.#locks.get(entry.name);
    if (lock) lock.held = lock.held.filter((other) => other !== entry);
    this.#serve(entry.name);
  }

  /** Ends the session's wait, if it has one. */
  cancel(session: S) {
    this.#waiting.get(session)?.settle('cancelled');
  }

  /** Frees what the session holds for `owner`, or else all that it holds. */
  end(session: S, owner?: Entry<S>['owner']) {
    this.cancel(session);
    for (const entry of [...this.#locks.values()].flatMap(({ held }) => held)) {
      if (entry.session === session && entry.owner === (owner ?? entry.owner)) this.release(entry);
    }
  }

  #blockers(entry: Entry<S>): S[] {
    const { held = [], queue = [] } = this.#locks.get(entry.name) ?? {};
    const place = queue.indexOf(entry as Waiter<S>);
    const isHolder = held.some(({ session }) => session === entry.session);
    const ahead = isHolder ? [] : queue.slice(0, place < 0 ? undefined : place);
    return [...held, ...ahead]
      .filter(({ session, mode }) => session !== entry.session && !this.#admits[mode].includes(entry.mode))
      .map(({ session }) => session);
  }

  #awaits(session: S, goal: S, seen: Set<S>): boolean {
    const waiter = this.#waiting.get(session);
    if (!waiter || seen.has(session)) return false;
    seen.add(session);
    return this.#blockers(waiter).some((other) => other === goal || this.#awaits(other, goal, seen));
  }

  #serve(name: string) {
    const lock = this.#locks.get(name);
    if (lock?.held.length === 0 && lock.queue.length === 0) this.#locks.delete(name);
    lock?.queue.find((waiter) => this.isFree(waiter))?.settle('waited');
  }
}

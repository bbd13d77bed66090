import { conflicts, type Mode } from '../../core/modes.ts';
import {
  type Answer,
  type BlockedAnswer,
  type Entry,
  type LockRecord,
  MAX_WAITERS,
  type Notice,
  type Request,
} from './messages.ts';

export const EMPTY: LockRecord = { holders: [], waiters: [] };

export interface Outcome {
  /** The very record that was given, if nothing changed. */
  readonly record: LockRecord;
  readonly answer: Answer;
  readonly notices: readonly Notice[];
}

type Op<Name extends Request['op']> = Extract<Request, { op: Name }>;

/**
 * All the rules of the lease engine, as a pure function. Lapsed entries go first, and whoever can be granted
 * is granted both before and after the request. `remainingMs` is for stores that have no clock.
 */
export function step(
  record: LockRecord,
  request: Request,
  now: number,
  remainingMs: (entry: Entry) => number = (entry) => entry.expires - now,
): Outcome {
  const draft = new Draft(record, now, remainingMs);
  const answer = draft.apply(request);
  const { limit, holders, waiters } = draft;
  const same = (a: readonly Entry[], b: readonly Entry[]): boolean =>
    a.length === b.length && a.every((entry, index) => entry === b[index]);
  const unchanged = same(holders, record.holders) && same(waiters, record.waiters);
  const changed = holders.length + waiters.length === 0 ? EMPTY : { limit, holders, waiters };
  return {
    record: unchanged ? record : changed,
    answer,
    notices: draft.notices.filter(({ id }) => request.op === 'evict' || id !== request.id),
  };
}

/** The working copy for one step. */
class Draft {
  limit: number | undefined;
  holders: Entry[];
  waiters: Entry[];
  readonly notices: Notice[] = [];
  readonly #now: number;
  readonly #remainingMs: (entry: Entry) => number;

  constructor(record: LockRecord, now: number, remainingMs: (entry: Entry) => number) {
    const isLive = (entry: Entry): boolean => remainingMs(entry) > 0;
    this.limit = record.limit;
    this.holders = record.holders.filter(isLive);
    this.waiters = record.waiters.filter(isLive);
    this.#now = now;
    this.#remainingMs = remainingMs;
    this.#promote();
  }

  apply(request: Request): Answer {
    switch (request.op) {
      case 'acquire':
        return this.#acquire(request);
      case 'check':
        return this.#status(request.id);
      case 'renew':
        return this.#renew(request);
      case 'resume':
        return this.#resume(request);
      case 'release':
        return this.#release(request.id);
      case 'evict':
        return this.#evict();
    }
  }

  #acquire({ op, limit, wait, ...claim }: Op<'acquire'>): Answer {
    const { id, beat, leaseMs } = claim;
    const expires = this.#now + leaseMs;
    const known = this.#holder(id) ?? this.waiters.find((waiter) => waiter.id === id);
    if (known) {
      if (beat > known.beat) this.#replace(known, { beat, leaseMs, expires });
      return this.#status(id);
    }

    if (this.holders.length === 0) this.limit = limit;
    if (this.limit !== limit) return { is: 'mismatch', limit: this.limit ?? 0 };
    const entry = { ...claim, expires };
    if (this.#admits(entry, this.waiters)) this.holders.push({ ...entry, since: this.#now });
    else if (wait && this.waiters.length < MAX_WAITERS) this.waiters.push(entry);
    else return this.#obstacle('busy', id);
    return this.#status(id);
  }

  #renew(request: Omit<Op<'renew'>, 'op'>): Answer {
    const holder = this.#holder(request.id);
    if (!holder) return { is: 'gone' };
    const { id, beat = holder.beat + 1, leaseMs = holder.leaseMs, mode = holder.mode, wait } = request;
    if (beat <= holder.beat) return this.#status(id);

    // A conversion answers to the other holders only. Behind the queue it would wait for its own waiters.
    const rivals = this.#rivals(holder, mode);
    const isDeadlock = wait && rivals.some(({ wants }) => wants && conflicts(wants, holder.mode));
    this.#replace(holder, {
      beat,
      leaseMs,
      expires: this.#now + leaseMs,
      mode: rivals.length === 0 ? mode : holder.mode,
      wants: rivals.length > 0 && wait && !isDeadlock ? mode : undefined,
    });
    this.#promote();
    if (leaseMs < holder.leaseMs) {
      const converters = this.holders.filter(({ wants }) => wants);
      for (const entry of [...converters, ...this.waiters]) this.#notify('hastened', entry);
    }
    if (rivals.length === 0) return this.#status(id);
    return isDeadlock ? { is: 'deadlock' } : this.#obstacle('converting', id);
  }

  #resume({ from, id, beat, owner, process }: Op<'resume'>): Answer {
    const holder = this.#holder(from);
    if (holder) this.#replace(holder, { id, beat: 0, owner, process });
    return this.#renew({ id, beat });
  }

  #release(id: string): Answer {
    const before = this.holders.length + this.waiters.length;
    this.holders = this.holders.filter((holder) => holder.id !== id);
    this.waiters = this.waiters.filter((waiter) => waiter.id !== id);
    if (this.holders.length + this.waiters.length === before) return { is: 'gone' };
    this.#promote();
    return { is: 'released' };
  }

  #evict(): Answer {
    const evicted = this.holders.splice(0);
    for (const holder of evicted) this.#notify('evicted', holder);
    this.#promote();
    return { is: 'evicted', count: evicted.length };
  }

  /** Grants the conversions that can be granted, and then the waiters. */
  #promote(): void {
    for (const holder of this.holders) {
      if (!holder.wants || this.#rivals(holder, holder.wants).length > 0) continue;
      this.#replace(holder, { mode: holder.wants, wants: undefined });
      this.#notify('converted', holder);
    }
    const passedOver: Entry[] = [];
    for (const waiter of this.waiters) {
      if (this.#admits(waiter, passedOver)) {
        this.holders.push({ ...waiter, since: this.#now });
        this.#notify('granted', waiter);
      } else {
        passedOver.push(waiter);
      }
    }
    this.waiters = passedOver;
  }

  /** Whether `entry` fits beside the holders without wronging anybody who came earlier. */
  #admits(entry: Entry, earlier: readonly Entry[]): boolean {
    if (this.limit !== undefined) {
      return (
        earlier.length === 0 &&
        this.holders.reduce((sum, { permits }) => sum + permits, entry.permits) <= this.limit
      );
    }
    const isInTheWay = (other: Entry): boolean => conflicts(entry.mode, other.wants ?? other.mode);
    return !this.holders.some(isInTheWay) && !earlier.some(isInTheWay);
  }

  #rivals(holder: Entry, mode: Mode): Entry[] {
    return this.holders.filter((other) => other.id !== holder.id && conflicts(mode, other.mode));
  }

  #status(id: string): Answer {
    const holder = this.#holder(id);
    if (holder?.wants) return this.#obstacle('converting', id);
    if (holder) return { is: 'held', mode: holder.mode, leaseMs: holder.leaseMs };
    return this.waiters.some((waiter) => waiter.id === id) ? this.#obstacle('waiting', id) : { is: 'gone' };
  }

  #obstacle(is: BlockedAnswer['is'], id: string): BlockedAnswer {
    const isOther = (entry: Entry): boolean => entry.id !== id;
    const others = [...this.holders, ...this.waiters].filter(isOther);
    return {
      is,
      holder: this.holders.find(isOther)?.owner,
      retryInMs: Math.min(...others.map(this.#remainingMs)),
    };
  }

  #holder(id: string): Entry | undefined {
    return this.holders.find((holder) => holder.id === id);
  }

  #replace(entry: Entry, changes: Partial<Entry>): void {
    const list = this.holders.includes(entry) ? this.holders : this.waiters;
    list[list.indexOf(entry)] = { ...entry, ...changes };
  }

  #notify(is: Notice['is'], { id, beat }: Entry): void {
    this.notices.push({ is, id, beat });
  }
}

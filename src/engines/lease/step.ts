import { conflicts, type Mode } from '../../core/modes.ts';
import { Holders } from './holders.ts';
import {
  type Answer,
  type BlockedAnswer,
  type Entry,
  GONE,
  type LockRecord,
  MAX_WAITERS,
  type Notice,
  type Op,
  type Request,
} from './messages.ts';

export const EMPTY: LockRecord = { holders: [], waiters: [] };

/** What an entry's stored form adds to its id and label: its mode, its numbers and their field names. */
const ENTRY_OVERHEAD_BYTES = 128;

/** A pause ends as soon as the renewal is written, so those whom it keeps out look often. */
const PAUSED_POLL_MS = 25;

export interface Outcome {
  /** The same object that was passed in, if nothing changed. */
  readonly record: LockRecord;
  /** One for each request. */
  readonly answers: readonly Answer[];
  readonly notices: readonly Notice[];
}

export interface StepOptions {
  /** How long an entry has left, on a store without a clock. Default: until its `expires`. */
  readonly remainingMs?: ((entry: Entry) => number) | undefined;
  /** The room for entries. A new entry that would not fit is refused. */
  readonly maxBytes?: number | undefined;
  /** Default: `MAX_WAITERS`. */
  readonly maxWaiters?: number | undefined;
  /** Adds no entry for a request that is deferrable. */
  readonly isPaused?: boolean | undefined;
}

/**
 * All the rules of the lease engine, as a pure function. Expired entries are removed first, and whoever can be
 * granted is granted both before and after the request.
 */
export function step(
  record: LockRecord,
  request: Request,
  now: number,
): Omit<Outcome, 'answers'> & { readonly answer: Answer } {
  const { answers, ...outcome } = stepAll(record, [request], now);
  return { ...outcome, answer: answers[0] as Answer };
}

/** The same as `step` for each request in turn, in time proportional to the record plus the requests. */
export function stepAll(
  record: LockRecord,
  requests: readonly Request[],
  now: number,
  options: StepOptions = {},
): Outcome {
  const draft = new Draft(record, now, options);
  const answers = requests.map((request) => draft.apply(request));
  const { limit, waiters, notices } = draft;
  const holders = [...draft.holders];
  const isEmpty = holders.length + waiters.length === 0;
  if (
    (isEmpty || limit === record.limit) &&
    isSame(holders, record.holders) &&
    isSame(waiters, record.waiters)
  )
    return { record, answers, notices };
  return {
    record: isEmpty ? EMPTY : { limit, holders, waiters },
    answers,
    notices,
  };
}

function isSame(a: readonly Entry[], b: readonly Entry[]): boolean {
  return a.length === b.length && a.every((entry, index) => entry === b[index]);
}

/** Spelt out, since a spread that adds properties is many times slower. */
function toEntry(request: Op<'acquire'>, expires: number, since: number | undefined): Entry {
  const { id, beat, mode, permits, leaseMs, note, owner, process } = request;
  return { id, beat, mode, permits, leaseMs, note, owner, process, expires, since };
}

function sizeOf({ id, owner, process, note }: Entry): number {
  return ENTRY_OVERHEAD_BYTES + Buffer.byteLength(JSON.stringify({ id, owner, process, note }));
}

/** The working copy of a record. */
class Draft {
  limit: number | undefined;
  readonly holders: Holders;
  waiters: Entry[];
  readonly notices: Notice[] = [];
  readonly #now: number;
  readonly #remainingMs: (entry: Entry) => number;
  readonly #maxBytes: number;
  readonly #maxWaiters: number;
  readonly #isPaused: boolean;
  /** Whose request is being applied. It gets an answer, and so needs no notice. */
  #requester: string | undefined;
  /** The size of the entries, once a newcomer has needed it. */
  #bytes: number | undefined;
  /** The last `busy` answer, which stands for every newcomer until a request does anything else. */
  #busy: BlockedAnswer | undefined;

  constructor(
    record: LockRecord,
    now: number,
    { remainingMs, maxBytes = Infinity, maxWaiters = MAX_WAITERS, isPaused = false }: StepOptions,
  ) {
    this.#now = now;
    this.#remainingMs = remainingMs ?? ((entry) => entry.expires - now);
    this.#maxBytes = maxBytes;
    this.#maxWaiters = maxWaiters;
    this.#isPaused = isPaused;
    const isLive = (entry: Entry): boolean => this.#remainingMs(entry) > 0;
    this.limit = record.limit;
    this.holders = new Holders(record.holders.filter(isLive));
    this.waiters = record.waiters.filter(isLive);
  }

  apply(request: Request): Answer {
    this.#requester = request.op === 'evict' ? undefined : request.id;
    this.#promote();
    const answer = this.#applyOp(request);
    if (answer !== this.#busy) this.#busy = undefined;
    return answer;
  }

  #applyOp(request: Request): Answer {
    switch (request.op) {
      case 'acquire':
        return this.#acquire(request);
      case 'check':
        return this.#status(request.id);
      case 'renew':
        return this.#renew(request);
      case 'resume':
        return this.#resume(request);
      case 'note':
        return this.#setNote(request);
      case 'release':
        return this.#release(request.id);
      case 'evict':
        return this.#evict();
    }
  }

  #acquire(request: Op<'acquire'>): Answer {
    const { id, beat, leaseMs, limit, resize, wait } = request;
    const expires = this.#now + leaseMs;
    const known = this.#find(id);
    if (known) {
      if (beat > known.beat) this.#update(known, { beat, leaseMs, expires });
      return this.#status(id);
    }

    if (this.holders.size === 0) this.limit = limit;
    if (resize && limit !== undefined && this.limit !== limit) this.#resize(limit);
    if (this.limit !== limit) return { is: 'mismatch', limit: this.limit ?? 0 };
    const entry = toEntry(request, expires, undefined);
    const isDeferred = this.#isPaused && request.isDeferrable;
    if (this.#admits(entry, this.waiters)) {
      if (isDeferred) return { is: 'deferred', retryInMs: PAUSED_POLL_MS };
      if (!this.#reserveRoom(entry)) return { is: 'full', holders: this.holders.size };
      this.holders.set(toEntry(request, expires, this.#now));
    } else if (wait && !isDeferred && this.waiters.length < this.#maxWaiters && this.#reserveRoom(entry)) {
      this.waiters.push(entry);
    } else {
      this.#busy ??= this.#blocked('busy', id);
      return this.#busy;
    }
    return this.#status(id);
  }

  /** Holders stay. A waiter who wants more than the new limit would block the queue for ever, so it has to ask again. */
  #resize(limit: number): void {
    this.limit = limit;
    for (const waiter of this.waiters) if (waiter.permits > limit) this.#notify('hastened', waiter);
    this.waiters = this.waiters.filter(({ permits }) => permits <= limit);
    this.#bytes = undefined;
    this.#busy = undefined;
    this.#promote();
  }

  #setNote({ id, note }: Op<'note'>): Answer {
    const holder = this.holders.get(id);
    if (!holder) return GONE;
    const growth = sizeOf({ ...holder, note }) - sizeOf(holder);
    if (!this.#reserveBytes(growth)) return { is: 'full', holders: this.holders.size };
    this.#update(holder, { note });
    return this.#status(id);
  }

  #renew(request: Omit<Op<'renew'>, 'op'>): Answer {
    const holder = this.holders.get(request.id);
    if (!holder) return GONE;
    const { id, beat = holder.beat + 1, leaseMs = holder.leaseMs, mode = holder.mode, wait } = request;
    if (beat <= holder.beat) return this.#status(id);

    // A conversion waits only for the other holders. Behind the queue it would wait for its own waiters.
    const isBlocked = this.holders.blocksConversion(holder, mode);
    const isDeadlock = isBlocked && wait && this.#wouldDeadlock(holder, mode);
    this.#update(holder, {
      beat,
      leaseMs,
      expires: this.#now + leaseMs,
      mode: isBlocked ? holder.mode : mode,
      wants: isBlocked && wait && !isDeadlock ? mode : undefined,
    });
    this.#promote();
    if (leaseMs < holder.leaseMs) {
      for (const entry of [...this.holders.converters(), ...this.waiters]) this.#notify('hastened', entry);
    }
    if (!isBlocked) return this.#status(id);
    return isDeadlock ? { is: 'deadlock' } : this.#blocked('converting', id);
  }

  #resume({ from, id, beat, owner, process }: Op<'resume'>): Answer {
    const holder = this.holders.get(from);
    if (holder) this.holders.rename(from, { ...holder, id, beat: 0, owner, process });
    return this.#renew({ id, beat });
  }

  #release(id: string): Answer {
    const entry = this.#find(id);
    if (!entry) return GONE;
    if (!this.holders.delete(id)) this.waiters = this.waiters.filter((waiter) => waiter !== entry);
    if (this.#bytes !== undefined) this.#bytes -= sizeOf(entry);
    this.#promote();
    return { is: 'released' };
  }

  #evict(): Answer {
    const evicted = [...this.holders];
    for (const holder of evicted) {
      this.holders.delete(holder.id);
      this.#notify('evicted', holder);
    }
    this.#bytes = undefined;
    this.#promote();
    return { is: 'evicted', count: evicted.length };
  }

  /** Grants the conversions that can be granted, and then the waiters. */
  #promote(): void {
    for (const holder of this.holders.converters()) {
      if (this.holders.blocksConversion(holder, holder.wants)) continue;
      this.#update(holder, { mode: holder.wants, wants: undefined });
      this.#notify('converted', holder);
    }
    if (this.waiters.length === 0) return;
    const stillWaiting: Entry[] = [];
    for (const waiter of this.waiters) {
      if (this.#admits(waiter, stillWaiting)) {
        this.holders.set({ ...waiter, since: this.#now });
        this.#notify('granted', waiter);
      } else {
        stillWaiting.push(waiter);
      }
    }
    this.waiters = stillWaiting;
  }

  /** Whether `entry` fits beside the holders without overtaking an earlier waiter that it conflicts with. */
  #admits({ mode, permits }: Entry, earlier: readonly Entry[]): boolean {
    if (this.limit !== undefined) return earlier.length === 0 && this.holders.permits + permits <= this.limit;
    return !this.holders.blocks(mode) && !earlier.some((waiter) => conflicts(mode, waiter.mode));
  }

  /** Whether a holder that is in the way of this conversion is itself waiting for `holder` to release. */
  #wouldDeadlock(holder: Entry, mode: Mode): boolean {
    return this.holders
      .converters()
      .some(
        (other) =>
          other.id !== holder.id && conflicts(mode, other.mode) && conflicts(other.wants, holder.mode),
      );
  }

  #reserveRoom(entry: Entry): boolean {
    // One entry always fits, so an uncontended lock need not be measured.
    if (this.#bytes === undefined && this.holders.size + this.waiters.length === 0) return true;
    return this.#reserveBytes(sizeOf(entry));
  }

  #reserveBytes(growth: number): boolean {
    this.#bytes ??= [...this.holders, ...this.waiters].reduce((sum, other) => sum + sizeOf(other), 0);
    const bytes = this.#bytes + growth;
    if (growth > 0 && bytes > this.#maxBytes) return false;
    this.#bytes = bytes;
    return true;
  }

  #status(id: string): Answer {
    const holder = this.holders.get(id);
    if (holder?.wants) return this.#blocked('converting', id);
    if (holder) return { is: 'held', mode: holder.mode, leaseMs: holder.leaseMs };
    return this.#find(id) ? this.#blocked('waiting', id) : GONE;
  }

  #blocked(is: BlockedAnswer['is'], id: string): BlockedAnswer {
    const holders = [...this.holders].filter((holder) => holder.id !== id);
    const others = [...holders, ...this.waiters.filter((waiter) => waiter.id !== id)];
    const retryInMs = others.reduce((least, entry) => Math.min(least, this.#remainingMs(entry)), Infinity);
    const holder = holders[0]?.owner;
    if (is !== 'busy' || !this.#isPaused) return { is, holder, retryInMs };
    return { is, holder, retryInMs: Math.min(retryInMs, PAUSED_POLL_MS), isPaused: true };
  }

  #find(id: string): Entry | undefined {
    return this.holders.get(id) ?? this.waiters.find((waiter) => waiter.id === id);
  }

  #update(entry: Entry, changes: Partial<Entry>): void {
    if (this.holders.get(entry.id)) this.holders.set({ ...entry, ...changes });
    else this.waiters[this.waiters.indexOf(entry)] = { ...entry, ...changes };
  }

  #notify(is: Notice['is'], { id, beat }: Entry): void {
    if (id !== this.#requester) this.notices.push({ is, id, beat });
  }
}

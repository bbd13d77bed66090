// The memory that the main thread and the renewal thread share. Neither ever waits for the other.
// Every time is in whole milliseconds on the main thread's clock.

import { monotonicMs } from '../../util/time.ts';

/** Integers that are read and written atomically. */
class Cells {
  readonly buffer: SharedArrayBuffer;
  readonly #cells: BigInt64Array;

  constructor(buffer = new SharedArrayBuffer(6 * BigInt64Array.BYTES_PER_ELEMENT)) {
    this.buffer = buffer;
    this.#cells = new BigInt64Array(buffer);
  }

  protected load(index: number): number {
    return Number(Atomics.load(this.#cells, index));
  }

  protected store(index: number, value: number): void {
    Atomics.store(this.#cells, index, BigInt(Math.floor(value)));
  }

  protected increment(index: number): number {
    return Number(Atomics.add(this.#cells, index, 1n)) + 1;
  }
}

const ALIVE_AT = 0;
const CLOCK_OFFSET = 1;
const MONOTONIC = 2;

/** When the main thread's event loop last ran. */
export class Heartbeat extends Cells {
  /** The least by which this thread's monotonic time is behind: Bun and Deno count it from each thread's start. */
  #lagMs = 0;

  /** Called by the main thread, with the time that it has just read. */
  beat(now: number): void {
    const monotonic = monotonicMs();
    this.store(CLOCK_OFFSET, now - monotonic);
    this.store(MONOTONIC, monotonic);
    this.store(ALIVE_AT, now);
  }

  /** The main thread's time, for the other thread. After a suspend it may be behind, but it is never ahead. */
  now(): number {
    this.#lagMs = Math.max(this.#lagMs, this.load(MONOTONIC) - monotonicMs());
    return monotonicMs() + this.#lagMs + this.load(CLOCK_OFFSET);
  }

  get silentMs(): number {
    return this.now() - this.load(ALIVE_AT);
  }
}

const SEQUENCE = 0;
const LENGTH = 1;
const RESIZED_AT = 2;
const OVERDUE_AT = 3;
const RENEWED_AT = 4;
const STATE = 5;
const STATES = ['held', 'stopped', 'gone'] as const;

/** One lease, as both threads see it. */
export class SharedLease extends Cells {
  static create(sequence: number, lengthMs: number, now: number): SharedLease {
    const lease = new SharedLease();
    lease.store(SEQUENCE, sequence);
    lease.resize(lengthMs, () => now);
    return lease;
  }

  /** `stopped` is set by the main thread, and `gone` by the other when the server no longer has the lease. */
  get state(): (typeof STATES)[number] {
    return STATES[this.load(STATE)] ?? 'stopped';
  }

  set state(state: (typeof STATES)[number]) {
    this.store(STATE, STATES.indexOf(state));
  }

  /** When the renewal thread takes over, unless the main thread has renewed by then. */
  get overdueAt(): number {
    return this.load(OVERDUE_AT);
  }

  set overdueAt(time: number) {
    this.store(OVERDUE_AT, time);
  }

  get lengthMs(): number {
    return this.load(LENGTH);
  }

  /** When the lease ends, going by the renewal thread's last renewal since the length changed, if there was one. */
  get extendedTo(): number {
    const renewedAt = this.load(RENEWED_AT);
    return renewedAt > this.load(RESIZED_AT) ? renewedAt + this.lengthMs : -Infinity;
  }

  /**
   * The server ignores a renewal whose number is not the highest, and still answers that the lease is held. That
   * answer is safe to count only because the higher number was drawn later, from this same counter.
   */
  nextSequence(): number {
    return this.increment(SEQUENCE);
  }

  /** The time is read after the length is stored, so a renewal that started later has the new length. */
  resize(lengthMs: number, now: () => number): void {
    this.store(LENGTH, lengthMs);
    this.store(RESIZED_AT, now());
  }

  /** Called by the renewal thread, with the time from before it drew its number. */
  confirm(sentAt: number): void {
    if (sentAt > this.load(RENEWED_AT)) this.store(RENEWED_AT, sentAt);
  }
}

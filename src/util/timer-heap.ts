import { AsyncResource } from 'node:async_hooks';
import { clearTimeout, setInterval, setTimeout } from 'node:timers';

/** Stops a timer or a listener. Calling it again is harmless. */
export type Cancel = () => void;

export const LONGEST_TIMER_MS = 2 ** 31 - 1;

/** Declared here, so that our declarations need none of Node's. */
export interface Timer {
  ref(): this;
  unref(): this;
}

// Captured at load, so that fake timers which a user's test installs later cannot stop the renewal of a real lock.
const real = { setTimeout, setInterval, clearTimeout };
const neutralScope = new AsyncResource('holdfast');

/** A timer that all callers share, and which therefore must not carry the async context of one of them. */
export function sharedTimer(kind: 'setTimeout' | 'setInterval', fire: () => void, delayMs: number): Timer {
  return neutralScope.runInAsyncScope(() => real[kind](fire, delayMs));
}

interface Entry {
  readonly timeMs: number;
  /** Absent once it has fired or been cancelled. */
  fire: (() => void) | undefined;
  /** Its index in the heap, or -1. */
  index: number;
}

/**
 * Many timers on one of Node's timers. Nearly all of ours are limits that are cancelled a moment after they are
 * set, and neither step then touches Node's timer.
 */
export class TimerHeap {
  readonly now: () => number;
  /** A binary heap, with the earliest first. */
  readonly #heap: Entry[] = [];
  #timer: Timer | undefined;
  #armedForMs = Infinity;

  constructor(now: () => number) {
    this.now = now;
  }

  /** Timers that are due together fire in one tick. */
  at(timeMs: number, fire: () => void): Cancel {
    const entry: Entry = { timeMs, fire, index: -1 };
    this.#sift(entry, this.#heap.push(entry) - 1);
    if (timeMs < this.#armedForMs) this.rearm();
    return () => {
      entry.fire = undefined;
      this.#remove(entry);
    };
  }

  /** Sets Node's timer again. Call it when `now` has jumped, since Node's timers have not. */
  rearm(): void {
    const timeMs = this.#heap[0]?.timeMs ?? Infinity;
    const delayMs = delayUntil(timeMs, this.now());
    real.clearTimeout(this.#timer as NodeJS.Timeout | undefined);
    this.#armedForMs = timeMs;
    this.#timer = timeMs < Infinity ? sharedTimer('setTimeout', this.#fireDue, delayMs).unref() : undefined;
  }

  readonly #fireDue = (): void => {
    const now = this.now();
    const due: Entry[] = [];
    for (let first = this.#heap[0]; first && first.timeMs <= now; first = this.#heap[0]) {
      this.#remove(first);
      due.push(first);
    }
    this.rearm();
    for (const entry of due) {
      try {
        entry.fire?.();
      } catch (error) {
        // It stays uncaught, but other locks' deadlines must not vanish with it.
        process.nextTick(() => {
          throw error;
        });
      }
    }
  };

  #remove(entry: Entry): void {
    if (entry.index < 0) return;
    const last = this.#heap.pop() as Entry;
    if (last !== entry) this.#sift(last, entry.index);
    entry.index = -1;
  }

  /** Moves an entry from the gap at `start`, up or down, to where it belongs. */
  #sift(entry: Entry, start: number): void {
    const heap = this.#heap;
    let index = start;
    for (;;) {
      let next = (index - 1) >> 1;
      if (index === 0 || (heap[next] as Entry).timeMs <= entry.timeMs) {
        next = 2 * index + 1;
        if (next + 1 < heap.length && (heap[next + 1] as Entry).timeMs < (heap[next] as Entry).timeMs) next++;
        if (next >= heap.length || entry.timeMs <= (heap[next] as Entry).timeMs) break;
      }
      const other = heap[next] as Entry;
      heap[index] = other;
      other.index = index;
      index = next;
    }
    heap[index] = entry;
    entry.index = index;
  }
}

/** As much of the way to `timeMs` as one of Node's timers can go. */
export function delayUntil(timeMs: number, nowMs: number): number {
  return Math.min(Math.max(0, Math.ceil(timeMs - nowMs)), LONGEST_TIMER_MS);
}

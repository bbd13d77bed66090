import { AsyncResource } from 'node:async_hooks';
import { clearTimeout, setInterval, setTimeout } from 'node:timers';

/** Stops a timer or a listener. Calling it again is harmless. */
export type Cancel = () => void;

export const LONGEST_TIMER_MS = 2 ** 31 - 1;

/** Spelt out, so that our declarations need none of Node's. */
export interface Timer {
  ref(): this;
  unref(): this;
}

// Taken now, so that fake timers which a user's test installs later cannot stop the renewal of a real lock.
const real = { setTimeout, setInterval, clearTimeout };
const nobody = new AsyncResource('holdfast');

/** A timer that all callers share, and which therefore must not carry the async context of one of them. */
export function sharedTimer(kind: 'setTimeout' | 'setInterval', fire: () => void, delayMs: number): Timer {
  return nobody.runInAsyncScope(() => real[kind](fire, delayMs));
}

interface Alarm {
  readonly timeMs: number;
  /** Absent once it has fired or been cancelled. */
  fire: (() => void) | undefined;
  /** Its place in the heap, or -1. */
  index: number;
}

/**
 * Many alarms on one of Node's timers. Nearly all of ours are limits that are cancelled a moment after they are
 * set, and here that touches no timer.
 */
export class TimerHeap {
  readonly now: () => number;
  /** A binary heap, with the earliest first. */
  readonly #heap: Alarm[] = [];
  #timer: Timer | undefined;
  #armedForMs = Infinity;

  constructor(now: () => number) {
    this.now = now;
  }

  /** Alarms that are due together fire in one tick. */
  at(timeMs: number, fire: () => void): Cancel {
    const alarm: Alarm = { timeMs, fire, index: -1 };
    this.#settle(alarm, this.#heap.push(alarm) - 1);
    if (timeMs < this.#armedForMs) this.rearm();
    return () => {
      alarm.fire = undefined;
      this.#remove(alarm);
    };
  }

  /** Sets the timer afresh. Call it when `now` has jumped, since Node's timers have not. */
  rearm(): void {
    const timeMs = this.#heap[0]?.timeMs ?? Infinity;
    const delayMs = delayUntil(timeMs, this.now());
    real.clearTimeout(this.#timer as NodeJS.Timeout | undefined);
    this.#armedForMs = timeMs;
    this.#timer = timeMs < Infinity ? sharedTimer('setTimeout', this.#ring, delayMs).unref() : undefined;
  }

  readonly #ring = (): void => {
    const now = this.now();
    const due: Alarm[] = [];
    for (let first = this.#heap[0]; first && first.timeMs <= now; first = this.#heap[0]) {
      this.#remove(first);
      due.push(first);
    }
    this.rearm();
    for (const alarm of due) {
      try {
        alarm.fire?.();
      } catch (error) {
        // It stays uncaught, but other locks' deadlines must not vanish with it.
        process.nextTick(() => {
          throw error;
        });
      }
    }
  };

  #remove(alarm: Alarm): void {
    if (alarm.index < 0) return;
    const last = this.#heap.pop() as Alarm;
    if (last !== alarm) this.#settle(last, alarm.index);
    alarm.index = -1;
  }

  /** Moves an alarm from the gap at `start`, up or down, to where it belongs. */
  #settle(alarm: Alarm, start: number): void {
    const heap = this.#heap;
    let index = start;
    for (;;) {
      let next = (index - 1) >> 1;
      if (index === 0 || (heap[next] as Alarm).timeMs <= alarm.timeMs) {
        next = 2 * index + 1;
        if (next + 1 < heap.length && (heap[next + 1] as Alarm).timeMs < (heap[next] as Alarm).timeMs) next++;
        if (next >= heap.length || alarm.timeMs <= (heap[next] as Alarm).timeMs) break;
      }
      const other = heap[next] as Alarm;
      heap[index] = other;
      other.index = index;
      index = next;
    }
    heap[index] = alarm;
    alarm.index = index;
  }
}

/** As much of the way to `timeMs` as one of Node's timers can go. */
export function delayUntil(timeMs: number, nowMs: number): number {
  return Math.min(Math.max(0, Math.ceil(timeMs - nowMs)), LONGEST_TIMER_MS);
}

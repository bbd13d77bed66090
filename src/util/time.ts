import { uptime } from 'node:os';
import { scheduler } from 'node:timers/promises';
import { type Cancel, delayUntil, TimerHeap } from './timer-heap.ts';
import { hrtime } from './unfaked.ts';

/** Where time comes from. A back end brings its own only to run on fake or virtual time. */
export interface TimeSource {
  /** Milliseconds since any fixed moment. */
  now(): number;
  /** Fires once `now()` has reached `timeMs`, never sooner and never at once. It keeps no process alive. */
  at(timeMs: number, fire: () => void): Cancel;
  /** Resolves on a later turn of the event loop. Absent for virtual time, which does not depend on the loop. */
  readonly nextTurn?: (() => Promise<void>) | undefined;
}

const SUSPICIOUS_GAP_MS = 1000;

let system: TimeSource | undefined;

/**
 * Monotonic time that also counts a suspend. The monotonic clock may stand still while the machine sleeps,
 * and the wall clock may be stepped. When the two diverge, the system's uptime tells which happened.
 */
export function systemTime(): TimeSource {
  if (system) return system;
  const uptimeLead = (): number => uptime() * 1000 - monotonicMs();
  let lastWallLead = Date.now() - monotonicMs();
  let lastUptimeLead = uptimeLead();
  let sleptMs = 0;

  function now(): number {
    const awakeMs = monotonicMs();
    const wallLead = Date.now() - awakeMs;
    if (Math.abs(wallLead - lastWallLead) > SUSPICIOUS_GAP_MS) {
      const gapMs = uptimeLead() - lastUptimeLead;
      lastWallLead = wallLead;
      lastUptimeLead += gapMs;
      if (gapMs > SUSPICIOUS_GAP_MS) {
        sleptMs += gapMs;
        timers.rearm();
      }
    }
    return awakeMs + sleptMs;
  }

  const timers = new TimerHeap(now);
  system = { now, at: (timeMs, fire) => timers.at(timeMs, fire), nextTurn };
  return system;
}

/** Fake timers replace `setImmediate`, but leave this alone. */
function nextTurn(): Promise<void> {
  return scheduler.yield();
}

/** The same in every thread of the process. */
export function monotonicMs(): number {
  const time = hrtime();
  return time[0] * 1000 + time[1] / 1e6;
}

/** Time by `now` and the global timers, both of which a test may fake. */
export function fakeableTime(now: () => number = () => Date.now()): TimeSource {
  return {
    now,
    nextTurn,
    at(timeMs, fire) {
      let cancel: Cancel;
      const arm = (): void => {
        cancel = setGlobalTimer(delayUntil(timeMs, now()), () => (now() < timeMs ? arm() : fire()));
      };
      arm();
      return () => cancel();
    },
  };
}

/**
 * Fake timers may be installed or removed while a timer runs, so it is cleared by the `clearTimeout` that matches its `setTimeout`.
 * A timer that has fired is not cleared: node:test's fakes would drop another one.
 */
function setGlobalTimer(delayMs: number, fire: () => void): Cancel {
  let clear: typeof clearTimeout | undefined = clearTimeout;
  const timer = setTimeout(() => {
    clear = undefined;
    fire();
  }, delayMs);
  // Some fake timers are plain numbers.
  timer.unref?.();
  return () => {
    clear?.(timer);
    clear = undefined;
  };
}

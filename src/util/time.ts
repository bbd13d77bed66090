import { uptime } from 'node:os';
import { type Cancel, delayUntil, TimerHeap } from './timer-heap.ts';

/** Where time comes from. A back end brings its own only to run on fake or virtual time. */
export interface TimeSource {
  /** Milliseconds since any fixed moment. */
  now(): number;
  /** Fires once `now()` has reached `timeMs`, never sooner and never at once. It keeps no process alive. */
  at(timeMs: number, fire: () => void): Cancel;
}

const SUSPICIOUS_GAP_MS = 1000;

// Taken now, like the timers: fakes that are installed later must not move a real lease.
const { hrtime } = process;

let system: TimerHeap | undefined;

/**
 * Monotonic time that also counts a suspend. The monotonic clock may stand still while the machine sleeps,
 * and the wall clock may be stepped. When the two part, the system's uptime tells which it was.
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
        system?.rearm();
      }
    }
    return awakeMs + sleptMs;
  }

  system = new TimerHeap(now);
  return system;
}

function monotonicMs(): number {
  const time = hrtime();
  return time[0] * 1000 + time[1] / 1e6;
}

/** Time by `now` and the global timers, both of which a test may fake. */
export function fakeableTime(now: () => number = () => Date.now()): TimeSource {
  return {
    now,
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
 * Fake timers may be installed or removed while a timer runs, so it is cleared by the partner of whatever set it.
 * And those of node:test drop some other timer when one is cleared after it fired.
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

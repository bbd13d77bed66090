import { uptime } from 'node:os';

export type Cancel = () => void;

/** Where time comes from. A back end brings its own only to run on fake or virtual time. */
export interface TimeSource {
  /** Milliseconds since any fixed moment. */
  now(): number;
  /** Starts a timer that does not keep the process alive. */
  setTimer(delayMs: number, fire: () => void): Cancel;
}

export const LONGEST_TIMER_MS = 2 ** 31 - 1;
const SUSPICIOUS_GAP_MS = 1000;

/**
 * Safe under users' fake timers. They may be installed or removed while a timer runs, so it is cleared by the
 * partner of whatever set it. And those of node:test drop some other timer when one is cleared after it fired.
 */
export function setGlobalTimer(delayMs: number, fire: () => void, keepsAlive = false): Cancel {
  let clear: typeof clearTimeout | undefined = clearTimeout;
  const timer = setTimeout(() => {
    clear = undefined;
    fire();
  }, delayMs);
  // Some fake timers are plain numbers.
  if (!keepsAlive) timer.unref?.();
  return () => {
    clear?.(timer);
    clear = undefined;
  };
}

/**
 * Monotonic time that also counts a suspend. The monotonic clock may stand still while the machine sleeps,
 * and the wall clock may be stepped. When the two part, the system's uptime tells which it was.
 */
export function systemTime(): TimeSource {
  const uptimeLead = (): number => uptime() * 1000 - performance.now();
  let lastWallLead = Date.now() - performance.now();
  let lastUptimeLead = uptimeLead();
  let sleptMs = 0;
  return {
    setTimer: setGlobalTimer,
    now() {
      const awakeMs = performance.now();
      const wallLead = Date.now() - awakeMs;
      if (Math.abs(wallLead - lastWallLead) > SUSPICIOUS_GAP_MS) {
        const gapMs = uptimeLead() - lastUptimeLead;
        if (gapMs > SUSPICIOUS_GAP_MS) sleptMs += gapMs;
        lastWallLead = wallLead;
        lastUptimeLead += gapMs;
      }
      return awakeMs + sleptMs;
    },
  };
}

/** Time and timers for one `Locks`. Its timers take any length, never fire early, and keep nothing alive. */
export class Clock {
  readonly #source: TimeSource;
  readonly #slots = new Map<number, { due: Set<() => void>; cancel: Cancel }>();

  constructor(source: TimeSource = systemTime()) {
    this.#source = source;
  }

  now(): number {
    return this.#source.now();
  }

  after(delayMs: number, fire: () => void): Cancel {
    return this.at(this.now() + delayMs, fire);
  }

  sleep(delayMs: number): Promise<void> {
    return new Promise((resolve) => this.after(delayMs, resolve));
  }

  at(timeMs: number, fire: () => void): Cancel {
    let cancel: Cancel;
    const arm = (): void => {
      const delayMs = Math.min(Math.max(0, Math.ceil(timeMs - this.now())), LONGEST_TIMER_MS);
      cancel = this.#source.setTimer(delayMs, () => (this.now() < timeMs ? arm() : fire()));
    };
    arm();
    return () => cancel();
  }

  /**
   * Fires up to `slackMs` before `timeMs`, in one tick with the others that are due about then.
   * That is what lets many renewals share a timer and a round trip.
   */
  around(timeMs: number, slackMs: number, fire: () => void): Cancel {
    const slotMs = timeMs - (timeMs % slackMs);
    const { due, cancel } = this.#slots.get(slotMs) ?? this.#openSlot(slotMs);
    due.add(fire);
    return () => {
      if (!due.delete(fire) || due.size > 0) return;
      cancel();
      if (this.#slots.get(slotMs)?.due === due) this.#slots.delete(slotMs);
    };
  }

  /** Settles as `work` does, or as `giveUp` does once `limitMs` has passed. The work itself goes on. */
  within<T>(limitMs: number, work: Promise<T>, giveUp: () => T): Promise<T> {
    return new Promise((resolve, reject) => {
      const cancel = this.after(limitMs, () => Promise.resolve().then(giveUp).then(resolve, reject));
      work.then(cancel, cancel);
      work.then(resolve, reject);
    });
  }

  #openSlot(slotMs: number): { due: Set<() => void>; cancel: Cancel } {
    const due = new Set<() => void>();
    const cancel = this.at(slotMs, () => {
      this.#slots.delete(slotMs);
      for (const fire of due) fire();
    });
    this.#slots.set(slotMs, { due, cancel });
    return { due, cancel };
  }
}

// A tick is identified by the time of the next tick. Schedulers do not tell a job when it was due, but replicas
// agree on when it is next due, however late each of them fires and whatever their clocks' skew.
import { invalid } from '../../core/errors.ts';
import { YEAR_MS } from '../../core/options.ts';
import type { Held } from '../../core/types.ts';
import type { Locks } from '../../locks.ts';

/** Timers can fire a little before the wall clock shows their time. */
const EARLY_MS = 100;

/** Returns the first scheduled time after `afterMs`, or `undefined` if there is none. */
export type Schedule = (afterMs: number) => number | undefined;

/** What is used of a job of the `cron` package. */
export interface CronJob {
  readonly runOnce: boolean;
  nextDates(count: number): { toMillis(): number }[];
}

/** What is used of a job of the `croner` package. */
interface CronerJob {
  nextRun(after: Date): Date | null;
}

/** A tick at each multiple of the period since 1970. */
export function periodicSchedule(periodMs: number): Schedule {
  return (afterMs) => (Math.floor(afterMs / periodMs) + 1) * periodMs;
}

export function cronSchedule(job: CronJob): Schedule {
  return (afterMs) => {
    if (job.runOnce) return undefined;
    // These count from now, so if the timer fired early, the first is the current tick.
    const times = job.nextDates(2).map((date) => date.toMillis());
    return times.find((timeMs) => timeMs > afterMs);
  };
}

/** The schedule of the job that made a call: `cron` passes its job as `this`, and `croner` as the argument. */
export function scheduleOfCaller(receiver: unknown, argument: unknown): Schedule {
  if (typeof Object(receiver).nextDates === 'function') return cronSchedule(receiver as CronJob);
  if (typeof Object(argument).nextRun === 'function') {
    return (afterMs) => (argument as CronerJob).nextRun(new Date(afterMs))?.getTime();
  }
  throw invalid(
    "the schedule is unknown: make this function a cron or croner job's own callback, or set every",
  );
}

/** Runs `job` unless another replica has taken the current tick. A job that throws has still used its tick. */
export async function runTick(
  locks: Locks,
  name: string,
  schedule: Schedule,
  keepMs: number,
  job: (held: Held) => unknown,
): Promise<void> {
  const nowMs = Date.now();
  const nextMs = schedule(nowMs + EARLY_MS);
  const tick = nextMs === undefined ? 'last' : `until:${new Date(nextMs).toISOString()}`;
  const keep = Math.min((nextMs ?? nowMs) - nowMs + keepMs, YEAR_MS);

  let failure: { error: unknown } | undefined;
  await locks.once(`${name}:${tick}`, { keep }).tryRun(async (held) => {
    try {
      await job(held);
    } catch (error) {
      failure = { error };
    }
  });
  if (failure) throw failure.error;
}

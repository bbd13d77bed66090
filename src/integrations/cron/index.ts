import { type Duration, toMsBetween } from '../../core/duration.ts';
import { invalid } from '../../core/errors.ts';
import { checkFunction, checkOptions, YEAR_MS } from '../../core/options.ts';
import type { Held } from '../../core/types.ts';
import type { Locks } from '../../locks.ts';
import { ignore } from '../../util/errors.ts';
import { quote } from '../../util/text.ts';
import { checkJobName, readKeep } from './settings.ts';
import { periodicSchedule, runTick, scheduleOfCaller } from './ticks.ts';

/** Settings for `runCoordinator`. */
export interface CoordinatorOptions {
  /** How long a past tick is remembered. It must exceed the skew between the replicas' clocks. Default: 5 min. */
  keep?: Duration;
}

/** Settings for `oncePerTick`. */
export interface TickOptions extends CoordinatorOptions {
  /** The period of a plain timer. Leave it out for `cron` and `croner`, whose own schedule is used. */
  every?: Duration;
}

/** node-cron's `RunCoordinator`. */
export interface RunCoordinator {
  shouldRun(key: string, ttlMs: number): Promise<boolean>;
}

/** Returns a coordinator for node-cron's distributed tasks, which lets only one replica run each tick. */
export function runCoordinator(locks: Locks, options?: CoordinatorOptions): RunCoordinator {
  checkLocks(locks);
  const keepMs = readKeep(checkOptions(options, ['keep']).keep);
  return {
    // The key includes the scheduled time. It outlives the task, or a replica that fires late would run it again.
    async shouldRun(key, ttlMs) {
      const { status } = await locks.once(key, { keep: Math.max(keepMs, ttlMs) }).tryRun(ignore);
      return status === 'ran';
    },
  };
}

/** Returns a callback for `cron`, `croner` or a timer that runs `job` on only one replica for each tick. */
export function oncePerTick(
  locks: Locks,
  name: string,
  job: (held: Held) => unknown,
  options?: TickOptions,
): (...args: unknown[]) => Promise<void> {
  checkLocks(locks);
  checkJobName(name);
  checkFunction(job, 'the job');
  const { every, keep } = checkOptions(options, ['every', 'keep']);
  const keepMs = readKeep(keep);
  const periodic =
    every === undefined ? undefined : periodicSchedule(toMsBetween(every, 'every', 1, YEAR_MS));
  return async function (this: unknown, argument) {
    await runTick(locks, name, periodic ?? scheduleOfCaller(this, argument), keepMs, job);
  };
}

function checkLocks(locks: Locks): void {
  if (typeof locks?.once !== 'function') {
    throw invalid(`expected what connect() resolves to or createLocks() returns, not ${quote(locks)}`);
  }
}

// Two rules for a run under load: a healthy holder keeps its lock, and the pace comes back after the faults.
// Like the checker, this imports nothing from the library.
import type { Violation } from './checker.ts';
import { type Fault, machineTime } from './history.ts';

/** A holder was told that its lock is lost. */
export interface Loss {
  type: 'loss';
  worker: string;
  message: string;
  at: number;
}

/** A process had work to do, and the machine did not run it. */
export interface Starvation {
  type: 'starvation';
  /** A worker's name, `relays` for the parent process, or `server`. */
  process: string;
  lastedMs: number;
  at: number;
}

/** How many operations a worker's steady callers have completed since its last such entry. */
export interface Progress {
  type: 'progress';
  worker: string;
  done: number;
  at: number;
}

export type HealthEntry = Loss | Starvation | Progress;

export interface Period {
  from: number;
  to: number;
}

/** A fault explains a loss for this many leases after it ends: one to reconnect, and one for the lease to run out. */
const LEASES_AFTER_FAULT = 2;
/** Starvation explains a loss if it adds up to this share of a lease. A renewal has over half a lease to get through. */
const STARVED_SHARE = 1 / 3;
/** The share of its calm pace that each worker must regain. Runs side by side take the rest of a small machine. */
const PACE_SHARE = 1 / 4;
const TICK_MS = 100;

export class Health {
  readonly losses: Loss[] = [];
  readonly starvations: Starvation[] = [];
  readonly progress: Progress[] = [];

  /** Returns `false` for an entry that is not about health. */
  record(entry: { type: string }): boolean {
    const list = { loss: this.losses, starvation: this.starvations, progress: this.progress }[entry.type];
    list?.push(entry);
    return list !== undefined;
  }
}

/**
 * Records each time that this event loop is late for lack of a processor, and returns a function that stops.
 * Time that the process spends computing does not count: if the library blocks the loop, that is its own fault.
 */
export function watchStarvation(name: string, record: (entry: Starvation) => void): () => void {
  let [lastAt, lastUsage] = [machineTime(), process.cpuUsage()];
  const timer = setInterval(() => {
    const at = machineTime();
    const { user, system } = process.cpuUsage(lastUsage);
    const lastedMs = at - lastAt - TICK_MS - (user + system) / 1000;
    if (lastedMs > TICK_MS) record({ type: 'starvation', process: name, lastedMs, at });
    [lastAt, lastUsage] = [at, process.cpuUsage()];
  }, TICK_MS).unref();
  return () => clearInterval(timer);
}

/**
 * Records each time that the server answers nobody, as when it waits for a processor or a busy disk. `links` count
 * what has passed through each worker's relay. Returns a function that stops.
 */
export function watchServer(links: { replies: number }[], record: (entry: Starvation) => void): () => void {
  let [lastAt, lastReplies] = [machineTime(), 0];
  const timer = setInterval(() => {
    const [at, replies] = [machineTime(), links.reduce((sum, link) => sum + link.replies, 0)];
    if (replies === lastReplies) return;
    const lastedMs = at - lastAt - TICK_MS;
    if (lastedMs > 2 * TICK_MS) record({ type: 'starvation', process: 'server', lastedMs, at });
    [lastAt, lastReplies] = [at, replies];
  }, TICK_MS).unref();
  return () => clearInterval(timer);
}

/** Returns a violation for each loss that nothing explains, and how many only starvation explains. */
export function checkLosses({ losses, starvations }: Health, faults: Fault[], leaseMs: number) {
  const harmful = faults.filter(({ kind }) => kind !== 'clock moved');
  const isAfterFault = ({ worker, at }: Loss) =>
    harmful.some(
      (fault) =>
        (fault.isShared || (fault.worker ?? worker) === worker) &&
        fault.from <= at &&
        at <= fault.to + LEASES_AFTER_FAULT * leaseMs,
    );
  const isStarved = ({ worker, at }: Loss) => {
    const starvedMs = (name: string) =>
      starvations
        .filter((starvation) => starvation.process === name)
        .map(({ at: to, lastedMs }) => Math.min(to, at) - Math.max(to - lastedMs, at - leaseMs))
        .reduce((sum, overlapMs) => sum + Math.max(overlapMs, 0), 0);
    return [worker, 'relays', 'server'].some((name) => starvedMs(name) >= STARVED_SHARE * leaseMs);
  };

  const faultless = losses.filter((loss) => !isAfterFault(loss));
  const violations: Violation[] = faultless
    .filter((loss) => !isStarved(loss))
    .map(({ worker, message, at }) => ({
      rule: 'healthy holder',
      message: `no fault touched ${worker}, yet ${message}`,
      at,
      holds: [],
    }));
  return { violations, starved: faultless.length - violations.length };
}

/** How many operations a worker completed in a period. */
export function doneIn({ progress }: Health, worker: string, { from, to }: Period): number {
  return progress
    .filter((entry) => entry.worker === worker && entry.at > from && entry.at <= to)
    .reduce((sum, { done }) => sum + done, 0);
}

/** Returns a violation for each worker that did not regain its pace in any part of `recovery` as long as `calm`. */
export function checkPace(health: Health, calm: Period, recovery: Period): Violation[] {
  const lengthMs = calm.to - calm.from;
  const ends = health.progress.filter(({ at }) => at >= recovery.from + lengthMs && at <= recovery.to);
  return [...new Set(health.progress.map(({ worker }) => worker))].flatMap((worker) => {
    const before = doneIn(health, worker, calm);
    const after = ends
      .filter((end) => end.worker === worker)
      .reduce((best, { at }) => Math.max(best, doneIn(health, worker, { from: at - lengthMs, to: at })), 0);
    if (after >= PACE_SHARE * before) return [];
    const message = `in ${Math.round(lengthMs)} ms, ${worker} did ${before} operations before the faults, and at best ${after} after them`;
    return [{ rule: 'pace', message, at: recovery.to, holds: [] }];
  });
}

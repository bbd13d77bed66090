// The profiles: how much load a run has, and what happens between the start of the workers and their end.
import { setTimeout as sleep } from 'node:timers/promises';
import type { Violation } from './checker.ts';
import { checkPace, doneIn, type Health, type Period } from './health.ts';
import { machineTime } from './history.ts';
import { injectFaults, type Scene } from './nemesis.ts';
import type { RushLoad } from './rush.ts';
import type { Target } from './targets.ts';

/** A run whose workers have started. */
export interface Run extends Scene {
  /** How long faults are injected. */
  seconds: number;
  health: Health;
  rush: RushLoad | undefined;
  /** Whether the violation that the run was looking for has been seen. */
  isCaught(): boolean;
}

interface Profile {
  settings(target: Target): { leaseMs: number; latencyMs: number; rush?: RushLoad };
  /** Returns with every fault healed, and the violations that the history does not show. */
  drive(run: Run): Promise<Violation[]>;
}

/** The time allowed for anything that must happen once the faults have ended. */
export const PATIENCE_MS = 90_000;

const RUSH_LOAD = { callers: 100, names: 4000, burst: 2000, idleLocks: 20 };
/** Long enough that a renewal can wait seconds for a busy machine, and short enough for leases to run out often. */
const RUSH_LEASE_MS = 6000;
const CALM_MS = 2000;

export const PROFILES: Record<'default' | 'rush', Profile> = {
  /** A few callers on two names, with short leases and frequent faults. */
  default: {
    settings: ({ leaseMs = 1500 }) => ({ leaseMs, latencyMs: 0 }),
    async drive(run) {
      await injectFaults(run, { victims: run.workers, gapMs: 0.3 * run.leaseMs, isOver: timeUp(run) });
      return [];
    },
  },

  /** A calm period, then bursts and faults, then calm again until the pace is back. */
  rush: {
    settings({ rush: { leaseMs = RUSH_LEASE_MS, ...load } = {} }) {
      return { leaseMs, latencyMs: 20, rush: { ...RUSH_LOAD, ...load } };
    },
    async drive(run) {
      // The first period only warms up: connections, tables and compiled code.
      await calmPeriod(run);
      const calm = await calmPeriod(run);
      const isOver = timeUp(run);
      // The first worker is spared and the faults are far apart, so that few losses have an excuse.
      const faults = { victims: run.workers.slice(1), gapMs: 0.6 * run.leaseMs, isOver };
      await Promise.all([sendBursts(run, isOver), injectFaults(run, faults)]);

      const from = machineTime();
      const slowWorkers = () => checkPace(run.health, calm, { from, to: machineTime() });
      await until(run, () => slowWorkers().length === 0);
      return run.isCaught() ? [] : slowWorkers();
    },
  },
};

function timeUp({ seconds, isCaught }: Run): () => boolean {
  const endsAt = machineTime() + seconds * 1000;
  return () => machineTime() >= endsAt || isCaught();
}

/** Lasts until each worker has done an operation for each of its callers, so that a slow store's pace shows too. */
async function calmPeriod(run: Run): Promise<Period> {
  const from = machineTime();
  const soFar = () => ({ from, to: machineTime() });
  await sleep(CALM_MS);
  await until(run, () =>
    run.workers.every(({ name }) => doneIn(run.health, name, soFar()) >= run.rush.callers),
  );
  return soFar();
}

/** Asks each worker in turn for a burst, half a lease after the last has ended. Does not wait for the final one. */
async function sendBursts({ workers, leaseMs }: Run, isOver: () => boolean) {
  for (let turn = 0; !isOver(); turn++) {
    let nextAt = Infinity;
    void workers[turn % workers.length].burst().then(() => {
      nextAt = machineTime() + leaseMs / 2;
    });
    while (machineTime() < nextAt && !isOver()) await sleep(250);
  }
}

async function until({ isCaught }: Run, isDone: () => boolean) {
  const deadline = machineTime() + PATIENCE_MS;
  while (!isDone() && !isCaught() && machineTime() < deadline) await sleep(500);
}

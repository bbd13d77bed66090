import { median } from './figures.ts';
import { checkExclusion, now } from './holds.ts';
import { type PartName, scaled, settings } from './settings.ts';
import type { Team } from './team.ts';

export const METRICS = {
  solo: { unit: 'pairs/s', better: 'more' },
  wide: { unit: 'pairs/s', better: 'more' },
  'hand-off': { unit: 'ms', better: 'less' },
  crowd: { unit: 'grants/s', better: 'more' },
  'worst wait': { unit: 'ms', better: 'less' },
} as const;

export type Metric = keyof typeof METRICS;

export interface Scenario {
  name: PartName;
  processes: number;
  rounds: number;
  warmUpMs: number;
  warmUp(team: Team, forMs: number): Promise<unknown>;
  measure(team: Team): Promise<Partial<Record<Metric, number>>>;
}

/** Long enough for V8 to have optimized the library and its driver. */
export const WARM_UP_MS = 1200;
/** Long enough for a waiter to have asked and been refused. */
const SHORTEST_HOLD_MS = 10;

function uncontended(name: 'solo' | 'wide', callers: number): Scenario {
  const cycle = (team: Team, forMs: number) => team.workers[0].run('cycle', { callers, forMs });
  return {
    name,
    processes: 1,
    rounds: 7,
    warmUpMs: WARM_UP_MS,
    warmUp: cycle,
    measure: async (team) => ({ [name]: await cycle(team, scaled(170)) }),
  };
}

async function contend(team: Team, callers: number, holdMs: number, forMs: number) {
  const endsAt = now() + forMs;
  const spans = await team.run('contend', { callers, holdMs, endsAt });
  return { endsAt, spans: checkExclusion(team.entrant.label, spans.flat()) };
}

/** With no time spent holding, the contended path runs often enough to be compiled. */
export const warmUpContended = (team: Team, forMs: number) => contend(team, 2, 0, forMs);

const handOff: Scenario = {
  name: 'hand-off',
  processes: 4,
  rounds: 3,
  warmUpMs: WARM_UP_MS,
  warmUp: warmUpContended,
  async measure({ entrant, workers: [holder, waiter] }) {
    // Releases fall evenly over a retry interval, so that a library that polls is neither lucky nor unlucky.
    const intervalMs = Math.max(entrant.tuning.retryMs ?? 0, SHORTEST_HOLD_MS);
    const samples = settings.quick ? 1 : intervalMs > SHORTEST_HOLD_MS ? 3 : 15;
    const delaysMs = [];
    for (let sample = 0; sample < samples; sample++) {
      await holder.run('take');
      await waiter.run('enqueue', 1);
      const afterMs = SHORTEST_HOLD_MS + (intervalMs * (sample + 0.5)) / samples;
      const [first, [second]] = await Promise.all([holder.run('release', { afterMs }), waiter.run('drain')]);
      checkExclusion(entrant.label, [first, second]);
      delaysMs.push(second.grantedAt - first.releasedAt);
    }
    return { 'hand-off': median(delaysMs) };
  },
};

const crowd: Scenario = {
  name: 'crowd',
  processes: 4,
  rounds: 3,
  warmUpMs: WARM_UP_MS,
  warmUp: warmUpContended,
  async measure(team) {
    const forMs = scaled(1000);
    const { spans, endsAt } = await contend(team, 4, 1, forMs);
    // A wait is counted only to the end of the round, which flatters a library that starves a caller.
    const waitsMs = spans.map(({ askedAt, grantedAt }) => Math.min(grantedAt, endsAt) - askedAt);
    const grants = spans.filter(({ grantedAt }) => grantedAt < endsAt).length;
    return { crowd: (grants * 1000) / forMs, 'worst wait': Math.max(...waitsMs) };
  },
};

export const SCENARIOS = [uncontended('solo', 1), uncontended('wide', 64), crowd, handOff];

import type { Entrant } from './entrants.ts';
import { withSpread } from './figures.ts';
import { progress, type Row } from './report.ts';
import { METRICS, type Metric, type Scenario } from './scenarios.ts';
import { BACKENDS, type Backend, rounds } from './settings.ts';
import { Team } from './team.ts';

/** What each entrant measured on one server, round by round. */
export type Scores = Map<Entrant, Partial<Record<Metric, number[]>>>;

export interface Race {
  /** For the progress line and the profiles. */
  label: string;
  url: string;
  entrants: Entrant[];
  scenarios: Scenario[];
}

/** Entrants take turns within each round, so that a slow spell of the machine falls on all of them. */
export async function race({ label, url, entrants, scenarios }: Race): Promise<Scores> {
  const scores: Scores = new Map(entrants.map((entrant) => [entrant, {}]));
  for (const scenario of scenarios) {
    progress(label, scenario.name);
    const teams: Team[] = [];
    for (const entrant of entrants.filter(({ tunedFor }) => tunedFor?.includes(scenario.name) ?? true)) {
      const team = await Team.start(entrant, url, scenario.processes, `${label}-${scenario.name}`);
      await scenario.warmUp(team);
      teams.push(team);
    }
    for (let round = 0; round < rounds(scenario.rounds); round++) {
      for (const team of teams) {
        const score = scores.get(team.entrant);
        for (const [metric, value] of Object.entries(await scenario.measure(team))) {
          score[metric] = [...(score[metric] ?? []), value];
        }
      }
      teams.push(teams.shift());
    }
    await Promise.all(teams.map((team) => team[Symbol.asyncDispose]()));
  }
  return scores;
}

export function scoreRows(backend: Backend, scores: Scores): Row[] {
  const ran = [...scores].filter(([, score]) => Object.keys(score).length > 0);
  return ran.map(([{ label }, score]) => {
    const cells = Object.entries(METRICS).map(([metric, { unit }]) => [
      `${metric}, ${unit}`,
      score[metric] ? withSpread(score[metric]) : '',
    ]);
    return { 'Back end': BACKENDS[backend], Library: label, ...Object.fromEntries(cells) };
  });
}

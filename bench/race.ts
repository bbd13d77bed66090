import type { Entrant } from './entrants.ts';
import { withSpread } from './figures.ts';
import { progress, type Row } from './report.ts';
import { METRICS, type Metric, type Scenario } from './scenarios.ts';
import { rounds, warmUp } from './settings.ts';
import { Team } from './team.ts';

/** What each entrant measured on one server, round by round. */
export type Scores = Map<Entrant, Partial<Record<Metric, number[]>>>;

export interface Race {
  /** For the progress line and the profiles. */
  label: string;
  url: string;
  entrants: Entrant[];
  scenarios: Scenario[];
  /** How many times the usual warm-up each entrant gets. */
  warmUps?: number;
}

/** Entrants take turns within each round, so that a slow spell of the machine falls on all of them. */
export async function race({ label, url, entrants, scenarios, warmUps = 1 }: Race): Promise<Scores> {
  const scores: Scores = new Map(entrants.map((entrant) => [entrant, {}]));
  // Scenarios that need as many processes share them, which saves starting and warming them again.
  for (const size of new Set(scenarios.map(({ processes }) => processes))) {
    const teams = new Map<Entrant, Team>();
    for (const scenario of scenarios.filter(({ processes }) => processes === size)) {
      progress(label, scenario.name);
      const order: Team[] = [];
      for (const entrant of entrants.filter(({ only }) => only?.includes(scenario.name) ?? true)) {
        const isWarm = teams.has(entrant);
        if (!isWarm) teams.set(entrant, await Team.start(entrant, url, size, `${label}-${scenario.name}`));
        await scenario.warmUp(teams.get(entrant), warmUp((warmUps * scenario.warmUpMs) / (isWarm ? 4 : 1)));
        order.push(teams.get(entrant));
      }
      for (let round = 0; round < rounds(scenario.rounds); round++) {
        for (const team of order) {
          const score = scores.get(team.entrant);
          for (const [metric, value] of Object.entries(await scenario.measure(team))) {
            score[metric] = [...(score[metric] ?? []), value];
          }
        }
        order.push(order.shift());
      }
    }
    await Promise.all([...teams.values()].map((team) => team[Symbol.asyncDispose]()));
  }
  return scores;
}

export function scoreRows(place: string, scores: Scores): Row[] {
  const ran = [...scores].filter(([, score]) => Object.keys(score).length > 0);
  return ran.map(([{ label }, score]) => {
    const cells = Object.entries(METRICS).map(([metric, { unit }]) => [
      `${metric}, ${unit}`,
      score[metric] ? withSpread(score[metric]) : '',
    ]);
    return { 'Back end': place, Library: label, ...Object.fromEntries(cells) };
  });
}

import { type Arena, HOLDFAST, PEERS } from './entrants.ts';
import { atLeast, figure, median } from './figures.ts';
import { race, type Scores, scoreRows } from './race.ts';
import type { Row, Section } from './report.ts';
import { METRICS, type Metric, SCENARIOS } from './scenarios.ts';
import { SERVERS } from './servers.ts';
import { BACKENDS, wanted } from './settings.ts';
import type { Library } from './worker/libraries.ts';

interface Match {
  arena: Arena;
  rivals: Library[];
  /** The least that holdfast must reach, in times better than the best of the rivals at their defaults. */
  floors: Partial<Record<Metric, number>>;
}

const MATCHES: Match[] = [
  {
    arena: 'redis',
    rivals: ['redis-semaphore', 'redlock', '@verrou/core'],
    floors: { solo: 0.85, wide: 1.5, 'hand-off': 6, crowd: 0.85, 'worst wait': 10 },
  },
  {
    arena: 'postgres',
    rivals: ['pg'],
    floors: { solo: 0.85, wide: 5, 'hand-off': 0.7, crowd: 0.85, 'worst wait': 0.5 },
  },
  { arena: 'postgres', rivals: ['advisory-lock', '@verrou/core'], floors: { solo: 5 } },
  { arena: 'mysql', rivals: ['mysql2'], floors: { solo: 0.85, wide: 2, crowd: 0.85 } },
  { arena: 'mysql', rivals: ['@verrou/core'], floors: { solo: 5, 'hand-off': 50 } },
  {
    arena: 'file',
    rivals: ['proper-lockfile'],
    floors: { solo: 5, wide: 3, 'hand-off': 5, 'worst wait': 2 },
  },
];

/** How many times better holdfast did in one match. */
export interface Standing {
  title: string;
  cells: { metric: Metric; ratio: number; floor?: number }[];
}

function titleOf({ arena, rivals }: Match): string {
  const names = rivals.map((rival) => (rival === 'pg' || rival === 'mysql2' ? `bare ${rival}` : rival));
  return `${BACKENDS[arena]}: ${names.length > 1 ? 'best of ' : ''}${names.join(', ')}`;
}

function standingIn(match: Match, scores: Scores, { tuned }: { tuned: boolean }): Standing {
  const rivals = [...scores].filter(
    ([{ library, tunedFor }]) => match.rivals.includes(library) && Boolean(tunedFor) === tuned,
  );
  const cells = Object.entries(scores.get(HOLDFAST)).flatMap(([metric, values]: [Metric, number[]]) => {
    const theirs = rivals.flatMap(([, score]) => (score[metric] ? median(score[metric]) : []));
    if (theirs.length === 0) return [];
    const ours = median(values);
    const ratio = METRICS[metric].better === 'more' ? ours / Math.max(...theirs) : Math.min(...theirs) / ours;
    return { metric, ratio, floor: tuned ? undefined : match.floors[metric] };
  });
  return { title: titleOf(match), cells };
}

export function standingRows(standings: Standing[]): Row[] {
  const blanks = Object.fromEntries(Object.keys(METRICS).map((metric) => [metric, '']));
  return standings
    .filter(({ cells }) => cells.length > 0)
    .map(({ title, cells }) => {
      const texts = cells.map(({ metric, ratio, floor }) => [
        metric,
        floor === undefined ? figure(ratio) : atLeast(ratio, floor),
      ]);
      return { 'Times better than': title, ...blanks, ...Object.fromEntries(texts) };
    });
}

/** Races holdfast against the peers on each back end. */
export async function compare(): Promise<{ standings: Standing[]; sections: Section[] }> {
  const standings: Standing[] = [];
  const tuned: Standing[] = [];
  const absolute: Row[] = [];
  for (const arena of Object.keys(PEERS) as Arena[]) {
    const scenarios = SCENARIOS.filter(({ name }) => wanted(name, arena));
    if (scenarios.length === 0) continue;
    await using server = await SERVERS[arena]();
    const entrants = [HOLDFAST, ...PEERS[arena]];
    const scores = await race({ label: arena, url: server.url, entrants, scenarios });
    absolute.push(...scoreRows(arena, scores));
    for (const match of MATCHES.filter((match) => match.arena === arena)) {
      standings.push(standingIn(match, scores, { tuned: false }));
      tuned.push(standingIn(match, scores, { tuned: true }));
    }
  }
  const sections = [
    {
      title: 'Against the peers',
      caption: 'Above 1, holdfast is ahead. In brackets is the floor that the project sets itself.',
      rows: standingRows(standings),
    },
    {
      title: 'Against tuned peers',
      caption:
        'Those that poll retry every millisecond, and the bare drivers have a connection for every caller.',
      rows: standingRows(tuned),
    },
    {
      title: 'Absolute figures',
      caption: "A pair is an acquire and its release. The time after a library's name is its retry interval.",
      rows: absolute,
    },
  ];
  return { standings, sections: sections.filter(({ rows }) => rows.length > 0) };
}

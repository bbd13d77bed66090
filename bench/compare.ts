import { startDelayingRelay } from './delaying-relay.ts';
import { type Contested, type Entrant, floorOn, holdfastOn, LINGER, LINGERING, PEERS } from './entrants.ts';
import { figure, median } from './figures.ts';
import { race, type Scores, scoreRows } from './race.ts';
import type { Row, Section } from './report.ts';
import { METRICS, type Metric, SCENARIOS } from './scenarios.ts';
import { SERVERS } from './servers.ts';
import { BACKENDS, wanted } from './settings.ts';

const RELAY_MS = 1;
/** V8 optimizes code after some thousands of calls, which take longer where each waits for a commit. */
const LEASE_WARM_UPS = 3;
/** These also run through the relay, and with `linger`. */
const FEATURED: Contested[] = ['redis', 'postgres'];

const RIVALS: Record<Contested, string> = {
  redis: 'the best peer',
  postgres: 'bare pg',
  mysql: 'bare mysql2',
  'postgres-lease': '@verrou/core',
  'mysql-lease': '@verrou/core',
  file: 'proper-lockfile',
};

/** One race on one server. */
interface Result {
  backend: Contested;
  /** The back end's name, and the link if it is not loopback. */
  place: string;
  scores: Scores;
}

/** How many times better holdfast did than a rival. */
export interface Standing {
  title: string;
  cells: { metric: Metric; ratio: number }[];
}

/** Races holdfast against the peers on each back end. */
export async function compare(): Promise<{ standings: Standing[]; sections: Section[] }> {
  const direct: Result[] = [];
  const relayed: Result[] = [];
  for (const backend of Object.keys(PEERS) as Contested[]) {
    const scenarios = SCENARIOS.filter(({ name }) => wanted(name, backend));
    const isFeatured = FEATURED.includes(backend);
    const isRelayed = isFeatured && wanted('relay', backend);
    if (scenarios.length === 0 && !isRelayed) continue;
    await using server = await SERVERS[backend]();
    const entrants = [
      holdfastOn(backend),
      ...(isFeatured ? [LINGERING] : []),
      floorOn(backend),
      ...PEERS[backend],
    ];
    const warmUps = backend.endsWith('-lease') ? LEASE_WARM_UPS : 1;
    const scores = await race({ label: backend, url: server.url, entrants, scenarios, warmUps });
    direct.push({ backend, place: BACKENDS[backend], scores });
    if (isRelayed) relayed.push(await raceThroughRelay(backend, server.url));
  }

  const standings = standingsOf(direct, 'holdfast', 'peer');
  const all = [...direct, ...relayed];
  const sections = [
    {
      title: 'Against the peers',
      caption: 'At default settings. Above 1, holdfast is ahead.',
      rows: standingRows([...standings, ...standingsOf(relayed, 'holdfast', 'peer')]),
    },
    {
      title: 'With `linger`',
      caption: `With \`linger: '${LINGER}'\`, which is off by default.`,
      rows: standingRows(standingsOf(all, 'linger', 'peer')),
    },
    {
      title: 'Against tuned peers',
      caption:
        'Those that poll retry every millisecond, and the bare drivers have a connection for every caller.',
      rows: standingRows(standingsOf(direct, 'holdfast', 'tuned')),
    },
    {
      title: 'Absolute figures',
      caption: "A pair is an acquire and its release. The time after a peer's name is its retry interval.",
      rows: all.flatMap(({ place, scores }) => scoreRows(place, scores)),
      pageRows: direct.flatMap(({ backend, place, scores }) => {
        const labels = ['holdfast', 'floor', PEERS[backend][0].label];
        return scoreRows(place, scores).filter(({ Library }) => labels.includes(Library));
      }),
    },
  ];
  return { standings, sections: sections.filter(({ rows }) => rows.length > 0) };
}

async function raceThroughRelay(backend: Contested, url: string): Promise<Result> {
  using relay = await startDelayingRelay(url, RELAY_MS);
  const scores = await race({
    label: `${backend}-relay`,
    url: relay.url,
    entrants: [holdfastOn(backend), LINGERING, PEERS[backend][0]],
    // Round trips set these figures, so they hardly vary.
    scenarios: SCENARIOS.filter(({ name }) => name === 'solo' || name === 'crowd').map((scenario) => ({
      ...scenario,
      rounds: 2,
      warmUpMs: 400,
    })),
  });
  return { backend, place: `${BACKENDS[backend]} +${RELAY_MS} ms`, scores };
}

/** Compares the entrant in one role with the best of those in another, chosen afresh for each metric. */
function standingsOf(results: Result[], ourRole: Entrant['role'], theirRole: Entrant['role']): Standing[] {
  const standings = results.map(({ backend, place, scores }) => {
    const cells = (Object.keys(METRICS) as Metric[]).flatMap((metric) => {
      const mediansOf = (role: Entrant['role']) =>
        [...scores].flatMap(([entrant, score]) =>
          entrant.role === role && score[metric] ? median(score[metric]) : [],
        );
      const [[ours], theirs] = [mediansOf(ourRole), mediansOf(theirRole)];
      if (ours === undefined || theirs.length === 0) return [];
      const isRate = METRICS[metric].better === 'more';
      return { metric, ratio: isRate ? ours / Math.max(...theirs) : Math.min(...theirs) / ours };
    });
    return { title: `${place}: ${RIVALS[backend]}`, cells };
  });
  return standings.filter(({ cells }) => cells.length > 0);
}

function standingRows(standings: Standing[]): Row[] {
  const blanks = Object.fromEntries(Object.keys(METRICS).map((metric) => [metric, '']));
  return standings.map(({ title, cells }) => ({
    'Times better than': title,
    ...blanks,
    ...Object.fromEntries(cells.map(({ metric, ratio }) => [metric, figure(ratio)])),
  }));
}

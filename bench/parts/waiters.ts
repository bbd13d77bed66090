import { setTimeout as sleep } from 'node:timers/promises';
import { HOLDFAST } from '../entrants.ts';
import { count, figure, median, withSpread } from '../figures.ts';
import { checkExclusion } from '../holds.ts';
import type { Part } from '../report.ts';
import { WARM_UP_MS, warmUpContended } from '../scenarios.ts';
import { SERVERS } from '../servers.ts';
import { BACKENDS, rounds, settings, warmUp } from '../settings.ts';
import { Team } from '../team.ts';

export const PROCESSES = 4;

/** Lines up waiters behind a holder, and times how fast they all get a turn once it releases. */
async function serve(team: Team, size: number, server: { connections(): Promise<number> }) {
  const [holder] = team.workers;
  await holder.run('take');
  await team.run('enqueue', size / PROCESSES);
  await sleep(200);
  const connections = await server.connections();
  const first = await holder.run('release');
  const spans = checkExclusion(team.entrant.label, [first, ...(await team.run('drain')).flat()]);
  return { connections, grantUs: ((spans.at(-1).grantedAt - first.releasedAt) * 1000) / size };
}

export const waiters: Part<'redis' | 'postgres'> = {
  name: 'waiters',
  backends: ['redis', 'postgres'],
  title: 'Many waiters on one name',
  caption: `The waiters are spread over ${PROCESSES} processes, and each releases as soon as it is granted.`,
  async measure(backend) {
    await using server = await SERVERS[backend]();
    await using team = await Team.start(HOLDFAST, server.url, PROCESSES, `${backend}-waiters`);
    await warmUpContended(team, warmUp(WARM_UP_MS));

    const sizes = settings.quick ? [100, 200] : [100, 1000, 10_000];
    const runs = sizes.map((size) => ({ size, grantsUs: [], connections: 0 }));
    for (let round = 0; round < rounds(3); round++) {
      for (const run of runs) {
        const { grantUs, connections } = await serve(team, run.size, server);
        run.grantsUs.push(grantUs);
        run.connections = Math.max(run.connections, connections);
      }
    }
    return runs.map(({ size, grantsUs, connections }) => ({
      'Back end': BACKENDS[backend],
      Waiters: count(size),
      'µs a grant': withSpread(grantsUs),
      Growth: figure(median(grantsUs) / median(runs[0].grantsUs)),
      Connections: count(connections),
    }));
  },
};

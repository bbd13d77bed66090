import { HOLDFAST } from '../entrants.ts';
import { count, figure } from '../figures.ts';
import type { Part } from '../report.ts';
import { SERVERS } from '../servers.ts';
import { settings } from '../settings.ts';
import { Team } from '../team.ts';

const CONCURRENCY = 32;

export const consume: Part<'postgres'> = {
  name: 'consume',
  backends: ['postgres'],
  title: 'Consuming a table',
  caption:
    `One process works on ${CONCURRENCY} PostgreSQL rows at a time, with a handler that does nothing. ` +
    'The heap is the most that survived a collection. Growth is against the smaller table.',
  async measure() {
    await using server = await SERVERS.postgres();
    await using team = await Team.start(HOLDFAST, server.url, 1, 'postgres-consume');

    async function finish(table: string, rows: number) {
      await server.query(`
        CREATE TABLE ${table} (id integer PRIMARY KEY, state text NOT NULL DEFAULT 'unprocessed');
        INSERT INTO ${table} SELECT generate_series(1, ${rows});
        ANALYZE ${table}`);
      return { rows, ...(await team.workers[0].run('consume', { table, rows, concurrency: CONCURRENCY })) };
    }

    const rows = settings.quick ? 100 : 10_000;
    await finish('warm_up', rows / 2);
    const small = await finish('small', rows);
    const large = await finish('large', rows * 10);
    return [small, large].map((run) => ({
      Rows: count(run.rows),
      Seconds: figure(run.ms / 1000),
      'Growth in time': run === large ? figure(run.ms / small.ms) : '',
      'Heap, MB': figure(run.heapBytes / 1e6),
      'Growth in heap': run === large ? figure(run.heapBytes / small.heapBytes) : '',
    }));
  },
};

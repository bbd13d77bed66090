import { HOLDFAST } from '../entrants.ts';
import { count, figure } from '../figures.ts';
import type { Part } from '../report.ts';
import { SERVERS } from '../servers.ts';
import { Team } from '../team.ts';

export const connections: Part<'postgres'> = {
  name: 'connections',
  backends: ['postgres'],
  title: 'Many locks held on PostgreSQL',
  caption: 'One process asks for all the locks at once. The server counts them, and the connections.',
  async measure() {
    await using server = await SERVERS.postgres();
    await using team = await Team.start(HOLDFAST, server.url, 1, 'postgres-connections');
    await team.run('hoard', { count: 2000, callers: 2000 });
    const [locks] = await server.query(`SELECT count(*)::int FROM pg_locks WHERE locktype = 'advisory'`);
    return [{ Locks: count(locks.count), Connections: figure(await server.connections()) }];
  },
};

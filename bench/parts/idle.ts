import { setTimeout as sleep } from 'node:timers/promises';
import { Relay } from '../../src/testing/relay.ts';
import { atDefaults } from '../entrants.ts';
import { count, figure } from '../figures.ts';
import type { Part } from '../report.ts';
import { SERVERS } from '../servers.ts';
import { BACKENDS, scaled } from '../settings.ts';
import { Team } from '../team.ts';
import { LEASE_MS } from '../worker/libraries.ts';
import { PROCESSES } from './waiters.ts';

const WAITERS = 100;

const SUBJECTS = ['redis', 'postgres', 'postgres-lease', 'mysql-lease'] as const;

type Subject = (typeof SUBJECTS)[number];

/** A server for one entrant alone, with counts of what it is sent. */
async function startMetered(backend: Subject) {
  if (backend === 'redis') return SERVERS.redis();
  // A SQL driver sends each statement in one piece and waits for its answer.
  const server = await SERVERS[backend]();
  const relay = await Relay.start(server.url);
  return {
    url: relay.url,
    connections: server.connections,
    commands: async () => relay.traffic.requests,
    [Symbol.asyncDispose]: () => relay.close().then(() => server.kill()),
  };
}

export const idle: Part<Subject> = {
  name: 'idle',
  backends: [...SUBJECTS],
  title: 'Idle waiters',
  caption:
    `${WAITERS} waiters in ${PROCESSES} processes, and their holder, over a third of a lease. ` +
    "Redis's count includes the commands that scripts run.",
  // These are counts, not timings, so the entrants can run side by side.
  measure: (backend) =>
    Promise.all(
      atDefaults(backend).map(async (entrant) => {
        await using server = await startMetered(backend);
        // Asking for the count is counted too.
        const [first, second] = [await server.commands(), await server.commands()];
        await using team = await Team.start(entrant, server.url, PROCESSES, `${backend}-idle`);
        await team.workers[0].run('take');
        await team.run('enqueue', WAITERS / PROCESSES);
        await sleep(2000);
        const forMs = scaled(LEASE_MS / 3);
        const before = await server.commands();
        await sleep(forMs);
        const sent = (await server.commands()) - before - (second - first);
        return {
          'Back end': BACKENDS[backend],
          Library: entrant.label,
          'Commands a second': figure((sent * 1000) / forMs),
          Connections: count(await server.connections()),
        };
      }),
    ),
};

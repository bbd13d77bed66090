import { connect } from '../../dist/esm/index.js';
import { count, figure } from '../figures.ts';
import { checkExclusion, now } from '../holds.ts';
import type { Part } from '../report.ts';
import { SERVERS } from '../servers.ts';
import { scaled } from '../settings.ts';
import { callerTasks, together } from '../worker/caller.ts';

/** The server's microseconds for each script call, while this many clients take turns. */
async function scriptCost(size: number): Promise<number> {
  await using server = await SERVERS.redis();
  const clients = await together(size, () => connect(server.url));
  const callers = clients.map((locks) => callerTasks((name) => locks.mutex(name).acquire(), 'queue'));
  async function contend(forMs: number) {
    const endsAt = now() + scaled(forMs);
    const spans = await together(size, (index) => callers[index].contend({ callers: 1, holdMs: 0, endsAt }));
    checkExclusion('holdfast', spans.flat());
  }

  await contend(500);
  await server.command('CONFIG', 'RESETSTAT');
  await contend(2000);
  const costUs = await server.scriptUs();
  await Promise.all(clients.map((locks) => locks.close()));
  return costUs;
}

export const queue: Part<'redis'> = {
  name: 'queue',
  backends: ['redis'],
  title: 'A long queue in Redis',
  caption:
    'Separate clients take turns on one name, so each has a place on the server. Redis times the calls.',
  async measure() {
    const rows = [];
    let smallestUs: number | undefined;
    for (const size of [4, 32, 256]) {
      const costUs = await scriptCost(size);
      smallestUs ??= costUs;
      rows.push({
        Clients: count(size),
        'µs a script call': figure(costUs),
        Growth: figure(costUs / smallestUs),
      });
    }
    return rows;
  },
};

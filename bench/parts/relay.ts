import { once } from 'node:events';
import { type AddressInfo, connect, createServer } from 'node:net';
import { atDefaults } from '../entrants.ts';
import { race, scoreRows } from '../race.ts';
import type { Part } from '../report.ts';
import { SCENARIOS } from '../scenarios.ts';
import { SERVERS } from '../servers.ts';

const DELAY_MS = 1;
const STRONGEST = { redis: 'redis-semaphore', postgres: 'pg' };

/** Forwards to a server on loopback, and holds back each request. Timers of one length fire in order. */
async function startSlowRelay(target: string) {
  const url = new URL(target);
  const upstream = { host: url.hostname, port: Number(url.port), noDelay: true };
  const listener = createServer({ noDelay: true }, (client) => {
    const server = connect(upstream);
    client.on('data', (data) => setTimeout(() => server.write(data), DELAY_MS));
    server.pipe(client);
    client.on('close', () => server.destroy()).on('error', () => server.destroy());
    server.on('error', () => client.destroy());
  });
  await once(listener.listen(0, url.hostname), 'listening');
  url.port = `${(listener.address() as AddressInfo).port}`;
  return { url: url.href, [Symbol.dispose]: () => void listener.close() };
}

export const relay: Part<'redis' | 'postgres'> = {
  name: 'relay',
  backends: ['redis', 'postgres'],
  title: 'Away from loopback',
  caption: `The same scenarios through a relay that adds about ${DELAY_MS} ms to each round trip.`,
  async measure(backend) {
    await using server = await SERVERS[backend]();
    using slow = await startSlowRelay(server.url);
    const entrants = atDefaults(backend).filter(({ library }) =>
      ['holdfast', STRONGEST[backend]].includes(library),
    );
    const scenarios = SCENARIOS.map((scenario) => ({ ...scenario, rounds: 3 }));
    return scoreRows(backend, await race({ label: `${backend}-relay`, url: slow.url, entrants, scenarios }));
  },
};

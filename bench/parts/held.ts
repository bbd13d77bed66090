import { HOLDFAST } from '../entrants.ts';
import { count, figure, median } from '../figures.ts';
import type { Part } from '../report.ts';
import { WARM_UP_MS } from '../scenarios.ts';
import { SERVERS } from '../servers.ts';
import { rounds, scaled } from '../settings.ts';
import { Team } from '../team.ts';
import { LEASE_MS } from '../worker/libraries.ts';

const CALLERS = 64;

async function hold(size: number) {
  const leaseMs = scaled(LEASE_MS);
  await using server = await SERVERS.redis();
  await using team = await Team.start(
    { ...HOLDFAST, tuning: { leaseMs } },
    server.url,
    1,
    `redis-held-${size}`,
  );
  const [worker] = team.workers;
  const cycle = (forMs: number) => worker.run('cycle', { callers: CALLERS, forMs: scaled(forMs) });
  await cycle(WARM_UP_MS);

  const emptyBytes = await worker.run('liveHeap');
  await worker.run('hoard', { count: size, callers: CALLERS });
  const rates = [];
  for (let round = 0; round < rounds(7); round++) rates.push(await cycle(350));

  const callsBefore = await server.scriptCalls();
  // A little over a third of the lease, so that every lock falls due.
  const { renewals, leastLeftMs, lost } = await worker.run('watchRenewals', { forMs: leaseMs * 0.36 });
  return {
    pairUs: 1e6 / median(rates),
    batch: renewals / ((await server.scriptCalls()) - callsBefore),
    bytesEach: ((await worker.run('liveHeap')) - emptyBytes) / size,
    leastLeft: leastLeftMs / leaseMs,
    lost,
    connections: await server.connections(),
  };
}

export const held: Part<'redis'> = {
  name: 'held',
  backends: ['redis'],
  title: 'Many locks held on Redis',
  caption:
    `One process holds the locks, while ${CALLERS} callers acquire and release other names. ` +
    'A renewal is due with 67% of the lease left.',
  async measure() {
    const rows = [];
    let smallestUs: number | undefined;
    for (const size of [1000, 10_000, 100_000].map(scaled)) {
      const { pairUs, bytesEach, batch, leastLeft, lost, connections } = await hold(size);
      smallestUs ??= pairUs;
      rows.push({
        Locks: count(size),
        'µs a pair': figure(pairUs),
        Growth: figure(pairUs / smallestUs),
        'Heap a lock, bytes': figure(bytesEach),
        'Renewals a request': figure(batch),
        'Least lease left, %': figure(leastLeft * 100),
        Lost: figure(lost),
        Connections: count(connections),
      });
    }
    return rows;
  },
};

import { setTimeout as sleep } from 'node:timers/promises';
import { Relay } from '../../src/testing/relay.ts';
import { holdfastOn } from '../entrants.ts';
import { count, figure } from '../figures.ts';
import { type Part, progress } from '../report.ts';
import { SERVERS } from '../servers.ts';
import { BACKENDS, scaled } from '../settings.ts';
import { Team } from '../team.ts';
import { LEASE_MS } from '../worker/libraries.ts';

const LINK_MS = 20;
const PACED_CALLERS = 1000;
const IDLE_LEASE_MS = 4000;
const HELD = 10_000;
const STALL_MS = 8000;
const SUBJECTS = [
  'redis',
  'postgres',
  'postgres-lease',
  'mysql',
  'mysql-lease',
  'mongodb',
  'etcd',
  'zookeeper',
] as const;

type Subject = (typeof SUBJECTS)[number];

/** One process of holdfast, a slow link away from a server of its own. */
async function startDistant(backend: Subject, purpose: string, leaseMs?: number) {
  const server = await SERVERS[backend]();
  const relay = await Relay.start(server.url);
  relay.slowReplies(LINK_MS);
  const entrant = holdfastOn(backend);
  const tuning = { ...entrant.tuning, leaseMs };
  const team = await Team.start({ ...entrant, tuning }, relay.url, 1, `${backend}-${purpose}`);
  return {
    relay,
    worker: team.workers[0],
    async [Symbol.asyncDispose]() {
      for (const part of [team, relay, server]) await part[Symbol.asyncDispose]();
    },
  };
}

export const burst: Part<Subject> = {
  name: 'burst',
  backends: [...SUBJECTS],
  title: 'A burst',
  caption:
    `Over a ${LINK_MS} ms link, one process asks for all its pairs at once, beside an idle lock with a lease of ` +
    `${IDLE_LEASE_MS / 1000} s. The paced run has ${count(PACED_CALLERS)} callers. Asking blocks the event loop. The heap is for a tenth of the burst, and for all of it.`,
  async measure(backend) {
    await using distant = await startDistant(backend, 'burst');
    const { worker } = distant;
    const size = scaled(backend === 'redis' ? 100_000 : 10_000);
    const small = await worker.run('burst', { count: size / 10, idleLeaseMs: IDLE_LEASE_MS, collects: true });
    const paced = await worker.run('cycle', { callers: scaled(PACED_CALLERS), forMs: scaled(1000) });
    // A forced collection would stall the timed burst, so its heap includes some garbage.
    const large = await worker.run('burst', { count: size, idleLeaseMs: IDLE_LEASE_MS, collects: false });
    return [
      {
        'Back end': BACKENDS[backend],
        Pairs: count(size),
        'Pairs/s': figure(large.rate),
        'Of paced': `${Math.round((100 * large.rate) / paced)}%`,
        'Asking, ms': figure(large.askingMs),
        'Idle lock': small.isIdleKept && large.isIdleKept ? 'kept' : '**lost**',
        'Heap a caller, bytes': `${figure(small.bytesEach)}, ${figure(large.bytesEach)}`,
      },
    ];
  },
};

export const stall: Part<Subject> = {
  name: 'stall',
  backends: [...SUBJECTS],
  isConcurrent: true,
  title: 'A stall',
  caption: `One process holds ${count(HELD)} locks over that link, which stalls for ${STALL_MS / 1000} s as their renewals fall due.`,
  async measure(backend) {
    await using distant = await startDistant(backend, 'stall', LEASE_MS);
    const { worker, relay } = distant;
    const size = scaled(HELD);
    await worker.run('cycle', { callers: 64, forMs: 100 });
    const emptyBytes = await worker.run('liveHeap');
    const renewalsDue = sleep(scaled(LEASE_MS / 3));
    await worker.run('hoard', { count: size, callers: size });
    const bytesEach = ((await worker.run('liveHeap')) - emptyBytes) / size;
    await renewalsDue;
    relay.silence();
    await sleep(scaled(STALL_MS));
    relay.restore();
    const losses = await worker.run('awaitRenewals');
    if (losses.length > 0) progress(backend, losses[0]);
    return [
      { 'Back end': BACKENDS[backend], Lost: count(losses.length), 'Heap a lock, bytes': figure(bytesEach) },
    ];
  },
};

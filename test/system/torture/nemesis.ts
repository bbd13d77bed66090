// Injects the faults ("nemesis" is Jepsen's word). The seed alone decides which comes next, where and for how long.
import { setTimeout as sleep } from 'node:timers/promises';
import type { Relay } from '../../../src/testing/relay.ts';
import type { Random } from '../../support/random.ts';
import { type Fault, type History, machineTime } from './history.ts';
import type { Target } from './targets.ts';
import type { WorkerProcess } from './worker-process.ts';

export const HOUR_MS = 3_600_000;

/** What faults are done to, and where they are recorded. */
export interface Scene {
  target: Target;
  workers: WorkerProcess[];
  random: Random;
  leaseMs: number;
  history: History;
  /** If set, only faults of these kinds are injected. */
  kinds?: string[];
}

interface Schedule {
  victims: WorkerProcess[];
  /** The mean time from one fault to the next. */
  gapMs: number;
  isOver(): boolean;
}

/** What the seed chose for one fault. */
interface Choice {
  worker: WorkerProcess;
  target: Target;
  lastsMs: number;
  /** From 0 to 1, for any other choice. */
  chance: number;
}

/** Each resolves when its fault has healed. */
type Faults = Record<string, (choice: Choice) => Promise<unknown>>;

const WORKER_FAULTS: Faults = {
  async killed({ worker, chance }) {
    await worker.kill();
    await worker.start(Math.floor(chance * 2 ** 31));
  },
  async stopped({ worker, lastsMs }) {
    worker.signal('SIGSTOP');
    await sleep(lastsMs);
    worker.signal('SIGCONT');
  },
  async stalled({ worker, lastsMs }) {
    worker.send('stall', lastsMs);
    await sleep(lastsMs);
  },
  async 'clock moved'({ worker, target, chance }) {
    worker.send('skew', (chance * 2 - 1) * (target.skewMs ?? HOUR_MS));
  },
};

const untilRestored =
  (begin: (relay: Relay) => unknown): Faults[string] =>
  async ({ worker: { relay }, lastsMs }) => {
    begin(relay);
    await sleep(lastsMs);
    relay.restore();
  };

const LINK_FAULTS: Faults = {
  'link silent': untilRestored((relay) => relay.silence()),
  'link reset': async ({ worker }) => worker.relay.reset(),
  'replies delayed': untilRestored((relay) => relay.delayReplies()),
  'request delayed': untilRestored((relay) => relay.delayRequest()),
  async 'reply lost'({ worker: { relay }, lastsMs }) {
    await Promise.race([relay.dropReply(), sleep(lastsMs)]);
    relay.restore();
  },
};

const SERVER_FAULTS: Faults = {
  async crashed({ target, chance, lastsMs }) {
    const server = await target.victim(chance);
    await server.kill();
    await sleep(lastsMs / 2);
    await server.start();
  },
};

const FAILOVERS: Faults = {
  'planned failover': ({ target, chance }) => target.failovers.planned(chance),
  'unplanned failover': ({ target, chance }) => target.failovers.unplanned(chance),
};

const CUT_CONNECTIONS = ['link reset', 'reply lost', 'crashed'];

/** Runs until `isOver`, and returns with every fault healed. */
export async function injectFaults(scene: Scene, { victims, gapMs, isOver }: Schedule) {
  const { target, workers, random, leaseMs, history } = scene;
  const faults = {
    ...WORKER_FAULTS,
    ...(workers[0].relay && LINK_FAULTS),
    ...(target.victim && SERVER_FAULTS),
    ...(target.failovers && FAILOVERS),
  };
  const kinds = Object.keys(faults).filter((kind) => scene.kinds?.includes(kind) ?? true);
  /** Each worker, and the servers as one, have one fault at a time. */
  const active = new Map<WorkerProcess | undefined, Promise<unknown>>();
  let unused: string[] = [];
  while (kinds.length > 0 && !isOver()) {
    // No kind is repeated until all have been used, so that even a short run meets every kind.
    if (unused.length === 0) unused = kinds;
    const kind = random.pick(unused);
    unused = unused.filter((other) => other !== kind);
    const choice = {
      target,
      worker: random.pick(victims),
      lastsMs: random.between(0.3, 1.6) * leaseMs,
      chance: random.next(),
    };
    const victim = kind in SERVER_FAULTS || kind in FAILOVERS ? undefined : choice.worker;
    const isLossy = target.failovers?.lossy.some((how) => kind === `${how} failover`);
    const inject = async () => {
      const fault: Fault = {
        type: 'fault',
        kind,
        worker: victim?.name,
        from: machineTime(),
        to: Infinity,
        endsHolds: isLossy || (target.sessions && CUT_CONNECTIONS.includes(kind)),
        // With no server, a worker can be stopped in the middle of a write, which keeps the others from theirs.
        isShared: kind === 'stopped' && target.servers.length === 0,
      };
      history.record(fault);
      await faults[kind](choice);
      fault.to = machineTime();
    };
    await active.get(victim);
    // A worker that is stopped or cut off hears of a failover late, and the docs put no bound on that.
    if (isLossy) await Promise.all(active.values());
    if (kind in FAILOVERS) await target.failovers.ready();
    active.set(victim, inject());
    if (isLossy) await active.get(victim);
    const nextAt = machineTime() + random.between(0, 2 * gapMs);
    do await sleep(Math.min(nextAt - machineTime(), 500));
    while (machineTime() < nextAt && !isOver());
  }
  await Promise.all(active.values());
  for (const worker of workers) worker.send('skew', 0);
}

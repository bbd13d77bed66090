// Injects the faults. Which one comes next, to whom and for how long is decided by the seed alone.
import { setTimeout as sleep } from 'node:timers/promises';
import type { Worker } from './crew.ts';
import { type History, machineTime } from './history.ts';
import type { Random } from './random.ts';
import type { Target } from './targets.ts';

const HOUR_MS = 3_600_000;

interface Blow {
  worker: Worker;
  target: Target;
  lastsMs: number;
  /** From 0 to 1, for any other choice. */
  chance: number;
}

type Faults = Record<string, (blow: Blow) => Promise<unknown>>;

const OF_WORKERS: Faults = {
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
    worker.tell('stall', lastsMs);
    await sleep(lastsMs);
  },
  async 'clock moved'({ worker, target, chance }) {
    worker.tell('skew', (chance * 2 - 1) * (target.skewMs ?? HOUR_MS));
  },
};

const link =
  (begin): Faults[string] =>
  async ({ worker: { relay }, lastsMs }) => {
    begin(relay);
    await sleep(lastsMs);
    relay.restore();
  };

const OF_LINKS: Faults = {
  'link silent': link((relay) => relay.silence()),
  'link reset': async ({ worker }) => worker.relay.reset(),
  'replies delayed': link((relay) => relay.delayReplies()),
  'request delayed': link((relay) => relay.delayRequest()),
  async 'reply lost'({ worker: { relay }, lastsMs }) {
    await Promise.race([relay.dropReply(), sleep(lastsMs)]);
    relay.restore();
  },
};

const OF_SERVERS: Faults = {
  async crashed({ target, chance, lastsMs }) {
    const server = await target.victim(chance);
    await server.kill();
    await sleep(lastsMs / 2);
    await server.start();
  },
};

const CUT_CONNECTIONS = ['link reset', 'reply lost', 'crashed'];

/** Runs until `isOver`, and returns with every fault healed. */
export async function wreak(
  target: Target,
  workers: Worker[],
  random: Random,
  leaseMs: number,
  history: History,
  isOver: () => boolean,
) {
  const faults = { ...OF_WORKERS, ...(workers[0].relay && OF_LINKS), ...(target.victim && OF_SERVERS) };
  /** Each worker, and the servers as one, suffer one fault at a time. */
  const suffering = new Map<Worker | undefined, Promise<unknown>>();
  let deck: string[] = [];
  while (!isOver()) {
    // Dealt from a deck, so that even a short run meets every kind.
    if (deck.length === 0) deck = Object.keys(faults);
    const kind = random.pick(deck);
    deck = deck.filter((other) => other !== kind);
    const blow = {
      target,
      worker: random.pick(workers),
      lastsMs: random.between(0.3, 1.6) * leaseMs,
      chance: random.next(),
    };
    const victim = kind in OF_SERVERS ? undefined : blow.worker;
    const inflict = async () => {
      const endsHolds = target.sessions && CUT_CONNECTIONS.includes(kind);
      const fault = {
        type: 'fault' as const,
        kind,
        worker: victim?.name,
        from: machineTime(),
        to: Infinity,
        endsHolds,
      };
      history.record(fault);
      await faults[kind](blow);
      fault.to = machineTime();
    };
    await suffering.get(victim);
    suffering.set(victim, inflict());
    await sleep(random.between(0, 0.6) * leaseMs);
  }
  await Promise.all(suffering.values());
  for (const worker of workers) worker.tell('skew', 0);
}

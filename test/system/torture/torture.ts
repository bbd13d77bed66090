import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from '../../../src/index.ts';
import { addressesIn, Relay } from '../../../src/testing/relay.ts';
import { check } from './checker.ts';
import { FencedCounter } from './counter.ts';
import { Worker } from './crew.ts';
import { type Complaint, History, machineTime } from './history.ts';
import { wreak } from './nemesis.ts';
import { Random } from './random.ts';
import type { Target } from './targets.ts';
import type { Flaw } from './textbook.ts';
import { NAMES, takeEverything } from './workload.ts';

const WORKERS = ['w1', 'w2', 'w3', 'w4'];
const LEASE_MS = 1500;
/** What anything that must happen is given, once the faults have ended. */
const PATIENCE_MS = 60_000;
/** The key of a lock or a semaphore, as opposed to a counter or a fixed folder. */
const LOCK_KEY = /(lock|sem)\.[\w-]+\.[\da-f]{32}/;

/**
 * One run against a started target. With a `flaw`, the workers use the textbook lock in place of ours, and the run
 * ends as soon as two of them have held it at once.
 */
export async function torture(target: Target, seconds: number, seed: number, flaw?: Flaw) {
  const { url, leaseMs = LEASE_MS, addresses = addressesIn(url) } = target;
  const random = new Random(seed);
  const history = new History();
  const terms = { url, leaseMs, flaw, history, counter: new FencedCounter(history.record, machineTime) };
  const workers: Worker[] = [];
  for (const name of WORKERS) {
    workers.push(
      new Worker(name, addresses.length > 0 ? await Relay.start(url, addresses) : undefined, terms),
    );
  }
  const everyone = (act: (worker: Worker) => unknown) => Promise.all(workers.map(act));
  const complain = (rule: Complaint['rule'], message: string) =>
    history.record({ type: 'complaint', rule, message, at: machineTime() });
  const expect = async (work: Promise<unknown>, otherwise: string) => {
    const limit = AbortSignal.timeout(PATIENCE_MS);
    const late = new Promise((_, reject) => limit.addEventListener('abort', () => reject(limit.reason)));
    await Promise.race([work, late]).catch((error) => complain('stuck', `${otherwise}: ${error.message}`));
  };

  try {
    await everyone((worker) => worker.start(random.seed()));
    const endsAt = machineTime() + seconds * 1000;
    const isCaught = () =>
      flaw && check(history, leaseMs).violations.some(({ rule }) => rule === 'exclusion');
    await wreak(target, workers, random, leaseMs, history, () => machineTime() >= endsAt || isCaught());
    await expect(
      everyone((worker) => worker.finish()),
      'a caller is still waiting',
    );
    // While the workers still run, since closing would hide a lock that one of them had forgotten.
    await expect(audit(url, leaseMs), 'a lock is still held');
    await expect(
      everyone((worker) => worker.close()),
      'close() has not returned',
    );
    for (const key of await leftovers(target, leaseMs)) complain('left behind', key);
    if (history.beliefs.size === 0) complain('stuck', 'nobody ever held a lock');
  } finally {
    await everyone((worker) => worker.kill().then(() => worker.relay?.close()));
  }
  return { history, leaseMs, ...check(history, leaseMs) };
}

/** Taking a lock also clears away what the dead have left under its name. */
async function audit(url: string, leaseMs: number) {
  await using locks = await connect(url, { lease: leaseMs });
  await takeEverything(locks, NAMES, PATIENCE_MS / 2);
}

/** What has an expiry of its own gets the time to run out. */
export async function leftovers(target: Pick<Target, 'remains'>, leaseMs: number): Promise<string[]> {
  for (const deadline = machineTime() + 4 * leaseMs; ; await sleep(200)) {
    const keys = (await target.remains()).filter((key) => LOCK_KEY.test(key));
    if (keys.length === 0 || machineTime() > deadline) return keys;
  }
}

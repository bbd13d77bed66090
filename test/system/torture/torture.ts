import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from '../../../src/index.ts';
import { Random } from '../../support/random.ts';
import { release1Folder } from '../../support/release.ts';
import { Archive } from './archive.ts';
import { check, type Violation } from './checker.ts';
import { FencedCounter } from './counter.ts';
import { checkLosses, Health, watchServer, watchStarvation } from './health.ts';
import { History, machineTime, type Problem } from './history.ts';
import { startLink } from './link.ts';
import { HOUR_MS } from './nemesis.ts';
import { PATIENCE_MS, PROFILES, type Run } from './profiles.ts';
import { allRushNames, isRushName, rushNamesIn, takeEach } from './rush.ts';
import { isSplitBrain } from './split-brain.ts';
import type { Target } from './targets.ts';
import type { Flaw } from './textbook.ts';
import { WorkerProcess } from './worker-process.ts';
import { NAMES, takeEverything } from './workload.ts';

export interface TortureOptions {
  /** How long faults are injected. */
  seconds: number;
  seed: number;
  profile?: keyof typeof PROFILES;
  /** Every worker runs release 1. */
  allRelease1?: boolean;
  /** The workers use the textbook lock with this flaw, in place of ours. */
  flaw?: Flaw;
  /** If set, only faults of these kinds are injected. */
  faults?: string[];
  /** The run ends as soon as this rule is broken. */
  stopAt?: string;
}

const WORKERS = ['w1', 'w2', 'w3', 'w4'];
/** The key of a lock or a semaphore, as opposed to a counter or a fixed folder. */
const LOCK_KEY = /(lock|sem)\.[\w-]+\.[\da-f]{32}/;

/** One run against a started target. */
export async function torture(given: Target, options: TortureOptions) {
  const { seconds, seed, profile = 'default', allRelease1 = false, flaw, faults, stopAt } = options;
  const target = given.smallSkewMs && seed % 2 === 1 ? { ...given, skewMs: given.smallSkewMs } : given;
  const { leaseMs, latencyMs, rush } = PROFILES[profile].settings(target);
  const [history, health, archive] = [new History(), new Health(), new Archive()];
  const record = (entry) => {
    if (isRushName(entry.name)) archive.add(entry.name, entry);
    else if (!health.record(entry)) history.record(entry);
  };
  const recorder = { record, counter: new FencedCounter(record, machineTime) };

  // Release 1 collapses under the rush profile's load, which would fail every run.
  const hasOldWorker = !target.release1 && !rush && !flaw;
  if (allRelease1 && target.release1 === 'unsupported') throw new Error('Release 1 lacks this back end');
  if (allRelease1 || hasOldWorker) release1Folder();
  const ports = target.servers.map(({ port }) => port);
  const { url, only, skewMs = HOUR_MS } = target;
  const common = { url, leaseMs, skewMs, only, rush, flaw, seeksOverlap: stopAt === 'exclusion' };
  const workers: WorkerProcess[] = [];
  for (const name of WORKERS) {
    const link = await startLink(ports, latencyMs);
    const isRelease1 = allRelease1 || (hasOldWorker && name === WORKERS.at(-1));
    workers.push(new WorkerProcess({ ...common, name, ports: link.ports, isRelease1 }, link.relay, recorder));
  }

  const found = () => [
    ...check(history, leaseMs).violations,
    ...checkLosses(health, history.faults, leaseMs).violations,
  ];
  const isCaught = () => stopAt !== undefined && found().some(({ rule }) => rule === stopAt);
  const random = new Random(seed);
  const run: Run = {
    target,
    workers,
    random,
    kinds: faults,
    leaseMs,
    seconds,
    rush,
    history,
    health,
    isCaught,
  };
  const links = workers.flatMap(({ relay }) => relay?.traffic ?? []);
  const watches = [watchStarvation('relays', record), watchServer(links, record)];
  try {
    await Promise.all(workers.map((worker) => worker.start(random.seed())));
    const startedAt = machineTime();
    const violations = await PROFILES[profile].drive(run);
    const rate = history.operations / ((machineTime() - startedAt) / 1000);
    if (!isCaught()) await finish(run);
    return { history, leaseMs, rate, ...judge(run, archive, violations) };
  } finally {
    for (const stop of watches) stop();
    await Promise.all(workers.map((worker) => worker.kill().then(() => worker.relay?.close())));
  }
}

/** Ends the workers in good order, and reports whatever is stuck or left in the store. */
async function finish({ target, workers, leaseMs, rush, history }: Run) {
  const reportProblem = (rule: Problem['rule'], message: string) =>
    history.record({ type: 'problem', rule, message, at: machineTime() });
  const expect = async (work: Promise<unknown>, otherwise: string) => {
    const limit = AbortSignal.timeout(PATIENCE_MS + 2 * leaseMs);
    const late = new Promise((_, reject) => limit.addEventListener('abort', () => reject(limit.reason)));
    await Promise.race([work, late]).catch((error) =>
      reportProblem('stuck', `${otherwise}: ${error.message}`),
    );
  };
  // Taking a lock also clears away what killed workers have left under its name.
  const takeEveryLock = async () => {
    await using locks = await connect(target.url, { lease: leaseMs });
    if (rush) {
      // A slow store has no time for thousands of names, and shows those that are in use. Session locks do not show.
      const names = target.sessions ? allRushNames(rush, WORKERS) : rushNamesIn(await target.remains());
      await takeEach(names.map(locks.mutex), rush, PATIENCE_MS / 2);
      // On files, an update hold has a second file.
      const gates = (await target.remains()).filter((key) => key.includes('.gate'));
      const updated = rushNamesIn(gates).map((name) => locks.readWrite(name).upgradeable);
      await takeEach(updated, rush, PATIENCE_MS / 2);
    }
    await takeEverything(locks, NAMES, PATIENCE_MS / 2, history.extraNames);
  };

  await expect(Promise.all(workers.map((worker) => worker.finish())), 'a caller is still waiting');
  // While the workers still run, since closing would hide a lock that one of them had forgotten.
  await expect(takeEveryLock(), 'a lock is still held');
  await expect(Promise.all(workers.map((worker) => worker.close())), 'close() has not returned');
  for (const key of await leftovers(target, leaseMs)) reportProblem('left behind', key);
  if (!history.outcomes.done) reportProblem('stuck', 'nobody ever held a lock');
}

/** Applies every rule. `shown` is the part of the history that has the first violation. */
function judge({ history, health, leaseMs }: Run, archive: Archive, known: Violation[]) {
  const losses = checkLosses(health, history.faults, leaseMs);
  const verdict = {
    violations: [...known, ...losses.violations],
    shown: history,
    withinBound: 0,
    writes: 0,
    staleWrites: 0,
    losses: health.losses.length,
    starvedLosses: losses.starved,
  };
  const add = (part: History) => {
    const { violations: all, withinBound } = check(part, leaseMs);
    const violations = all.filter((violation) => !isSplitBrain(violation, history.faults));
    if (violations.length > 0) {
      verdict.violations = [...verdict.violations, ...violations].sort((a, b) => a.at - b.at);
      if (verdict.violations[0] === violations[0]) verdict.shown = part;
    }
    verdict.withinBound += withinBound;
    verdict.writes += part.writes.length;
    verdict.staleWrites += part.writes.filter(({ accepted }) => !accepted).length;
  };
  add(history);
  for (const part of archive.drain(history.faults)) add(part);
  return verdict;
}

/** The keys of locks that are still in the store. Those with an expiry get the time to run out. */
export async function leftovers(target: Pick<Target, 'remains'>, leaseMs: number): Promise<string[]> {
  for (const deadline = machineTime() + 4 * leaseMs; ; await sleep(200)) {
    const keys = (await target.remains()).filter((key) => LOCK_KEY.test(key));
    if (keys.length === 0 || machineTime() > deadline) return keys;
  }
}

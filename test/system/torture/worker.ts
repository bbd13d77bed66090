// A process that contends for locks until it is told to finish, and reports all that it sees.
import { FileStore } from '../../../src/backends/file/store.ts';
import { backendByUrl } from '../../../src/connect.ts';
import type { Engine } from '../../../src/core/contracts.ts';
import * as current from '../../../src/index.ts';
import { parseUrl } from '../../../src/kit/url.ts';
import * as currentTransaction from '../../../src/transaction/index.ts';
import { Random } from '../../support/random.ts';
import { loadRelease1 } from '../../support/release.ts';
import { watchStarvation } from './health.ts';
import { machineTime } from './history.ts';
import { redirectPorts } from './link.ts';
import { Rush } from './rush.ts';
import { textbookEngine } from './textbook.ts';
import type { Report, WorkerSettings } from './worker-process.ts';
import { chooseOptions, NAMES, operate, type World } from './workload.ts';
import { transactionsOn } from './workloads/database.ts';

const CALLERS = 3;
const BATCH_MS = 10;

const settings: WorkerSettings & { seed: number } = JSON.parse(process.argv[2]);
const { name, url, leaseMs, isRelease1, only, flaw, seeksOverlap } = settings;

const unsent: Report[] = [];
const flush = () => unsent.length > 0 && process.connected && process.send(unsent.splice(0));
/** Sends at once, so that a kill cannot hide what has happened. */
const report = (entry: Report) => void (unsent.push(entry) && flush());
const reportSoon = (entry: Report) => void (unsent.push(entry) === 1 && setTimeout(flush, BATCH_MS));

const reportProblem = (error) =>
  report({
    type: 'problem',
    rule: 'unhandled error',
    message: error?.stack ?? String(error),
    at: machineTime(),
  });
process
  .on('uncaughtException', reportProblem)
  .on('unhandledRejection', reportProblem)
  .on('warning', (warning) => {
    if (warning.name === 'MaxListenersExceededWarning') reportProblem(warning);
  });
process.on('disconnect', () => process.exit());
redirectPorts(settings.ports);

const { createLocks }: typeof current = isRelease1 ? await loadRelease1() : current;
const backend = await backendByUrl(url).then(async (backend) =>
  isRelease1 ? (await loadRelease1(`holdfast/${backend.name}`))[backend.name]({ url }) : backend,
);
const { tryLockTransaction } = isRelease1 ? await loadRelease1('holdfast/transaction') : currentTransaction;
/** That of the latest `Locks`. */
let engine: Engine;

/** Makes a `Locks` on the back end under test. */
function open(options: current.Options = {}): current.Locks {
  const openEngine = (context) => {
    engine = flaw
      ? textbookEngine(context, new FileStore(parseUrl(url).path, () => {}, context.clock), flaw)
      : backend.open(context);
    return engine;
  };
  return createLocks({ ...backend, open: openEngine }, { owner: name, lease: leaseMs, ...options });
}

function reportLoss(event: current.LockEvent) {
  if (event.type !== 'lost') return;
  reportSoon({ type: 'loss', worker: name, message: event.error.message, at: machineTime() });
}

// The options depend on what the engine can do, which shows only once it is open.
await open().close();
const random = new Random(settings.seed);
// A stall of several leases would look like a loss of pace. File locks accept `maxStall`, and need no thread.
const canStall = !settings.rush && (engine.extend !== undefined || backend.name === 'file');
const options = isRelease1 || flaw ? {} : chooseOptions(random, leaseMs, canStall);
const locks = open({ ...options, ...(settings.rush && { onEvent: reportLoss }) });
const block = (ms: number) => void Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
const reads: ((value: number) => void)[] = [];

/** The parts of a `World` that talk to the parent process. */
const reportingBy = (send: (entry: Report) => void) => ({
  record: send,
  readCounter(name: string, token: number) {
    send({ type: 'read counter', name, token });
    return new Promise<number>((resolve) => reads.push(resolve));
  },
  writeCounter: (name: string, token: number, value: number) =>
    send({ type: 'write counter', name, token, value }),
});

const world: World = {
  worker: name,
  locks,
  capabilities: new Set([...engine.capabilities].filter((capability) => only?.includes(capability) ?? true)),
  random,
  leaseMs,
  names: NAMES,
  longHolds: seeksOverlap ? 0.25 : 0.015,
  now: machineTime,
  after(delayMs, fire) {
    const timer = setTimeout(fire, Math.max(delayMs, 0));
    return () => clearTimeout(timer);
  },
  ...reportingBy(report),
  kinds: seeksOverlap ? ['mutex', 'group'] : undefined,
  isRelease1,
  options,
  clockSkewMs: engine.store?.maxClockSkewMs === undefined ? 0 : 2 * settings.skewMs,
  block,
  connect: open,
  transactions: transactionsOn(url, tryLockTransaction),
};

const finishing = new AbortController();
const rush =
  settings.rush && new Rush({ ...world, ...reportingBy(reportSoon) }, settings.rush, finishing.signal);
if (rush) watchStarvation(name, reportSoon);

const realNow = Date.now;
const commands = {
  counterValues(values: number[]) {
    for (const value of values) reads.shift()(value);
  },
  stall: block,
  skew(offsetMs: number) {
    Date.now = () => realNow() + Math.round(offsetMs);
  },
  burst: () => rush.burst().then(() => report({ type: 'burst ended' })),
  finish: () => finishing.abort(),
  close: () => locks.close().then(() => process.disconnect()),
};
process.on('message', ([command, argument]) => commands[command](argument));

async function call() {
  while (!finishing.signal.aborted) {
    await operate(world);
    await new Promise((resolve) => setTimeout(resolve, world.random.between(0, 5)));
  }
}

report({ type: 'started' });
await Promise.all([...Array.from({ length: CALLERS }, call), rush?.run()]);
report({ type: 'finished' });

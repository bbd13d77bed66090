// A process that contends for locks until it is told to finish, and reports all that it believes.
import { FileStore } from '../../../src/backends/file/store.ts';
import { backendByUrl } from '../../../src/connect.ts';
import { createLocks } from '../../../src/index.ts';
import { parseUrl } from '../../../src/kit/url.ts';
import { type Entry, machineTime } from './history.ts';
import { Random } from './random.ts';
import { textbookEngine } from './textbook.ts';
import { NAMES, operate, type World } from './workload.ts';

const CALLERS = 3;

const { name, url, seed, leaseMs, flaw } = JSON.parse(process.argv[2]);
const record = (entry: Entry) => process.send(entry);
const complain = (error) =>
  record({
    type: 'complaint',
    rule: 'unhandled error',
    message: error?.stack ?? String(error),
    at: machineTime(),
  });
process
  .on('uncaughtException', complain)
  .on('unhandledRejection', complain)
  .on('warning', (warning) => {
    if (warning.name === 'MaxListenersExceededWarning') complain(warning);
  });
process.on('disconnect', () => process.exit());

const backend = await backendByUrl(url);
let capabilities: ReadonlySet<string>;
const open = (context) => {
  const engine = flaw
    ? textbookEngine(context, new FileStore(parseUrl(url).path, () => {}, context.clock), flaw)
    : backend.open(context);
  capabilities = engine.capabilities;
  return engine;
};
const locks = createLocks({ name: backend.name, open }, { owner: name, lease: leaseMs });

const reads: ((value: number) => void)[] = [];
const world: World = {
  worker: name,
  locks,
  capabilities,
  random: new Random(seed),
  leaseMs,
  names: NAMES,
  // Only a hold that outlasts its lease can show a flaw.
  longHolds: flaw ? 0.25 : 0.015,
  now: machineTime,
  after(delayMs, fire) {
    const timer = setTimeout(fire, Math.max(delayMs, 0));
    return () => clearTimeout(timer);
  },
  record,
  readCounter(name, token) {
    process.send({ type: 'read counter', name, token });
    return new Promise((resolve) => reads.push(resolve));
  },
  writeCounter: (name, token, value) => process.send({ type: 'write counter', name, token, value }),
};

let isFinishing = false;
const realNow = Date.now;
const orders = {
  counter: (value: number) => reads.shift()(value),
  stall: (stallMs: number) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, stallMs),
  skew(offsetMs: number) {
    Date.now = () => realNow() + Math.round(offsetMs);
  },
  finish() {
    isFinishing = true;
  },
  close: () => locks.close().then(() => process.disconnect()),
};
process.on('message', ([order, argument]) => orders[order](argument));

async function call() {
  while (!isFinishing) {
    await operate(world);
    await new Promise((resolve) => setTimeout(resolve, world.random.between(0, 5)));
  }
}

process.send({ type: 'started' });
await Promise.all(Array.from({ length: CALLERS }, call));
process.send({ type: 'finished' });

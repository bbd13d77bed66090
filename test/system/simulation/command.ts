// npm run simulate -- [--seed FIRST] [--schedules COUNT] [--engine lease|session|queue]
// npm run simulate -- --exhaustive small|full
import { parseArgs } from 'node:util';
import { drawText } from '../torture/timeline.ts';
import { describeBounds, SEARCHES } from './exhaustive/bounds.ts';
import { search } from './exhaustive/search.ts';
import { SERVERS } from './exhaustive/servers.ts';
import { ENGINES, type EngineName, engineOf, LEASE_MS, simulate, workloadOf } from './simulate.ts';

const PROGRESS_EVERY = 50_000;

const show = (count: number) => (count < 1e15 ? count.toLocaleString('en-US') : count.toExponential(1));

function processorMs(): number {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1000;
}

function fail(message: string): never {
  console.error(message);
  process.exit(1);
}

function choose<T>(flag: string, choices: Record<string, T>, name: string): T {
  if (!Object.hasOwn(choices, name)) fail(`--${flag} takes one of ${Object.keys(choices).join(', ')}`);
  return choices[name];
}

/** Those with options come last: on Node 20, promises stay slower once an `AsyncLocalStorage` has been used. */
function* seedsInOrder(first: number, count: number): Iterable<number> {
  for (const isLast of [false, true]) {
    for (let seed = first; seed < first + count; seed++)
      if (Boolean(workloadOf(seed).hasOptions) === isLast) yield seed;
  }
}

async function runSchedules(first: number, count: number, only: EngineName | undefined): Promise<void> {
  const totals = new Map<EngineName, { schedules: number; operations: number; events: number }>();
  const startedMs = processorMs();
  let done = 0;
  for (const seed of seedsInOrder(first, count)) {
    const engine = only ?? engineOf(seed);
    const { history, violations, events } = await simulate(seed, ENGINES[engine]);
    if (violations.length > 0) {
      const [violation] = violations;
      const replay = `npm run simulate -- --engine ${engine} --seed ${seed} --schedules 1`;
      const timeline = drawText(history, violation, LEASE_MS);
      fail(`${violation.rule}: ${violation.message}\n${timeline}\nReplay it with: ${replay}`);
    }
    if (!totals.has(engine)) totals.set(engine, { schedules: 0, operations: 0, events: 0 });
    const total = totals.get(engine);
    total.schedules++;
    total.operations += history.operations;
    total.events += events;
    if (++done % PROGRESS_EVERY === 0 && done < count)
      console.log(`${show(done)} of ${show(count)} schedules`);
  }
  for (const [engine, { schedules, operations, events }] of totals)
    console.log(
      `${engine}: ${show(schedules)} schedules, ${show(operations)} operations, ${show(events)} messages and timers`,
    );
  const eachMs = ((processorMs() - startedMs) / count).toFixed(2);
  console.log(`Seeds ${first} to ${first + count - 1}: no violation, ${eachMs} ms of processor time each`);
}

async function runSearches(size: string): Promise<void> {
  for (const { server, ...bounds } of choose('exhaustive', SEARCHES, size)) {
    console.log(`${server}; ${describeBounds(bounds)}`);
    const startedMs = processorMs();
    const { interleavings, states, histories, violation } = await search(SERVERS[server], bounds);
    if (violation) fail(`${violation.message}, after:\n  ${violation.trace.join('\n  ')}`);
    const seconds = ((processorMs() - startedMs) / 1000).toFixed(1);
    console.log(
      `  ${show(interleavings)} interleavings, ${show(states)} states, ${show(histories)} client histories, ${seconds} s`,
    );
  }
  console.log('No violation');
}

const { values } = parseArgs({
  args: process.argv.slice(2),
  options: {
    seed: { type: 'string', default: '1' },
    schedules: { type: 'string', default: '10000' },
    engine: { type: 'string' },
    exhaustive: { type: 'string' },
  },
});
const [first, count] = [Number(values.seed), Number(values.schedules)];
if (![first, count].every(Number.isSafeInteger) || first < 0 || count < 1)
  fail('--seed and --schedules take whole numbers');
if (values.engine !== undefined) choose('engine', ENGINES, values.engine);

// Most errors are expected, and their stacks would cost more than the rest of the work.
if (count > 1) Error.stackTraceLimit = 0;
if (values.exhaustive === undefined) await runSchedules(first, count, values.engine as EngineName);
else await runSearches(values.exhaustive);

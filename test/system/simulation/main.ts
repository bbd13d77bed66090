// npm run simulate -- [--seed FIRST] [--schedules COUNT]
import { setImmediate } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { drawText } from '../torture/timeline.ts';
import { LEASE_MS, simulate } from './simulate.ts';

const { values } = parseArgs({
  options: { seed: { type: 'string', default: '1' }, schedules: { type: 'string', default: '10000' } },
});
const [first, count] = [Number(values.seed), Number(values.schedules)];
if (!Number.isSafeInteger(first + count) || count < 1)
  throw new Error('--seed and --schedules take whole numbers');

// Most of the errors are expected, and their stacks would cost more than the rest of the work.
if (count > 1) Error.stackTraceLimit = 0;
let operations = 0;
for (let seed = first; seed < first + count; seed++) {
  const { history, violations } = await simulate(seed);
  operations += history.operations;
  if (violations.length > 0) {
    const [violation] = violations;
    console.error(`${violation.rule}: ${violation.message}\n${drawText(history, violation, LEASE_MS)}`);
    console.error(`Replay it with: npm run simulate -- --seed ${seed} --schedules 1`);
    process.exit(1);
  }
  if (seed % 100 === 0) await setImmediate();
}
console.log(`${count} schedules from seed ${first}: ${operations} operations, and no violation`);

// npm run torture -- --backend NAME[,NAME...]|all [--seconds N] [--seed S]
import { mkdirSync, writeFileSync } from 'node:fs';
import { parseArgs } from 'node:util';
import { TARGETS } from './targets.ts';
import { drawSvg, drawText } from './timeline.ts';
import { torture } from './torture.ts';

const PICTURES = '.cache/torture';

const { names, seconds, seed } = readArguments();
let hasFailed = false;
for (const name of names) {
  const target = await TARGETS[name]();
  const { history, leaseMs, violations, withinBound } = await torture(target, seconds, seed);
  await Promise.all(target.servers.map((server) => server.kill()));

  const tally = (counts) =>
    Object.entries(counts)
      .map(([what, count]) => `${count} ${what}`)
      .sort()
      .join(', ');
  const faults = {};
  for (const { kind } of history.faults) faults[kind] = (faults[kind] ?? 0) + 1;
  const refused = history.writes.filter(({ accepted }) => !accepted).length;
  console.log(`${name}, seed ${seed}, ${seconds} s: ${violations.length} violations
  ${history.faults.length} faults: ${tally(faults)}
  ${history.operations} operations: ${tally(history.outcomes)}
  ${history.writes.length} fenced writes, ${refused} refused as stale; ${withinBound} overlaps within the stated bound`);
  if (violations.length === 0) continue;

  hasFailed = true;
  const picture = `${PICTURES}/${name}-${seed}.svg`;
  mkdirSync(PICTURES, { recursive: true });
  writeFileSync(picture, drawSvg(history, violations[0], leaseMs));
  for (const { rule, message } of violations.slice(0, 5)) console.error(`${rule}: ${message}`);
  console.error(`${drawText(history, violations[0], leaseMs)}
The picture is in ${picture}. For the same faults: npm run torture -- --backend ${name} --seconds ${seconds} --seed ${seed}`);
}
process.exit(hasFailed ? 1 : 0);

function readArguments() {
  const text = (fallback?: string) => ({ type: 'string', default: fallback }) as const;
  try {
    const { values } = parseArgs({
      options: { backend: text(''), seconds: text('30'), seed: text(`${Date.now() % 1_000_000}`) },
    });
    const names = values.backend === 'all' ? Object.keys(TARGETS) : values.backend.split(',');
    const [seconds, seed] = [Number(values.seconds), Number(values.seed)];
    if (!names.every((name) => Object.hasOwn(TARGETS, name))) {
      throw new Error(`--backend takes all, or any of ${Object.keys(TARGETS).join(', ')}`);
    }
    if (!(seconds > 0) || !Number.isSafeInteger(seed)) throw new Error('--seconds and --seed take numbers');
    return { names, seconds, seed };
  } catch (error) {
    console.error(error.message);
    process.exit(64);
  }
}

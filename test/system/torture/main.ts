// npm run torture -- --backend NAME[,NAME...]|all [--profile rush] [--seconds N] [--seed S] [--jobs N] [--release 1]
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, writeFileSync } from 'node:fs';
import { parseArgs } from 'node:util';
import { times } from '../../../src/testing/rig/expect.ts';
import { PROFILES } from './profiles.ts';
import { TARGETS } from './targets.ts';
import { drawSvg, drawText } from './timeline.ts';
import { type TortureOptions, torture } from './torture.ts';

const PICTURES = '.cache/torture';

const { names, jobs, options } = readArguments();
const { profile, seconds, seed, allRelease1 } = options;
const hasPassed = names.length === 1 ? await runOne(names[0]) : await runEach(names);
process.exit(hasPassed ? 0 : 1);

/** The arguments that repeat the run of one set-up. */
function argumentsFor(name: string): string[] {
  const release = allRelease1 ? ' --release 1' : '';
  return `--backend ${name} --profile ${profile} --seconds ${seconds} --seed ${seed}${release}`.split(' ');
}

/** Each set-up gets a process, so that checking one history does not hold up the relays of another. */
async function runEach(names: string[]): Promise<boolean> {
  const waiting = [...names];
  const summaries = new Map(names.map((name) => [name, `${name}: did not finish`]));
  const failed: string[] = [];
  await times(jobs, async () => {
    for (let name = waiting.shift(); name; name = waiting.shift()) {
      const args = [...process.execArgv, process.argv[1], ...argumentsFor(name)];
      // The pipe closes when this process ends, however that happens, and the child then ends too.
      const child = spawn(process.execPath, args, { stdio: ['ignore', 'inherit', 'inherit', 'ipc'] });
      child.on('message', (summary: string) => summaries.set(name, summary));
      const [status] = await once(child, 'close');
      if (status !== 0) failed.push(name);
    }
  });
  console.log(`\n${[...summaries.values()].join('\n')}`);
  if (failed.length > 0) console.error(`Failed: ${failed.join(', ')}`);
  return failed.length === 0;
}

async function runOne(name: string): Promise<boolean> {
  process.on('disconnect', () => process.exit(1));
  const target = await TARGETS[name]();
  const result = await torture(target, options);
  await Promise.all(target.servers.map((server) => server.kill()));

  const { history, shown, leaseMs, rate, violations } = result;
  const count = (value: number) => Math.round(value).toLocaleString('en');
  const tally = (counts: Record<string, number>) =>
    Object.keys(counts)
      .sort()
      .map((what) => `${count(counts[what])} ${what}`)
      .join(', ');
  const countEach = (values: string[]) => {
    const counts = {};
    for (const value of values) counts[value] = (counts[value] ?? 0) + 1;
    return tally(counts);
  };
  const lines = [
    `${name}: ${count(history.operations)} operations, ${count(rate)} a second, ${history.faults.length} faults, ${count(violations.length)} violations (${profile} profile, ${seconds} s, seed ${seed})`,
    `faults: ${countEach(history.faults.map(({ kind }) => kind))}`,
    `operations: ${tally(history.outcomes)}`,
    ...Object.keys(history.outcomesByKind)
      .sort()
      .map((kind) => `  ${kind}: ${tally(history.outcomesByKind[kind])}`),
    `${count(result.writes)} fenced writes, ${count(result.staleWrites)} refused as stale; ${count(result.withinBound)} overlaps within the stated bound`,
  ];
  if (profile === 'rush') {
    lines.push(
      `${count(result.losses)} locks lost, ${count(result.starvedLosses)} of them to a starved process`,
    );
  }
  console.log(lines.join('\n  '));
  if (process.connected) await new Promise((resolve) => process.send(lines[0], resolve));
  if (violations.length === 0) return true;

  const picture = `${PICTURES}/${name}-${profile}-${seed}.svg`;
  mkdirSync(PICTURES, { recursive: true });
  writeFileSync(picture, drawSvg(shown, violations[0], leaseMs));
  const examples = violations.slice(0, 5).map(({ rule, message }) => `${rule}: ${message}`);
  console.error(`${name} broke these rules: ${countEach(violations.map(({ rule }) => rule))}
${examples.join('\n')}
${drawText(shown, violations[0], leaseMs)}
The picture is in ${picture}. For the same faults: npm run torture -- ${argumentsFor(name).join(' ')}`);
  return false;
}

function readArguments(): { names: string[]; jobs: number; options: TortureOptions } {
  const text = (fallback?: string) => ({ type: 'string', default: fallback }) as const;
  try {
    const { values } = parseArgs({
      options: {
        backend: text(''),
        profile: text('default'),
        seconds: text('30'),
        seed: text(`${Date.now() % 1_000_000}`),
        jobs: text('1'),
        release: text(),
      },
    });
    const names = values.backend === 'all' ? Object.keys(TARGETS) : values.backend.split(',');
    const [seconds, seed, jobs] = [values.seconds, values.seed, values.jobs].map(Number);
    const profile = values.profile as keyof typeof PROFILES;
    if (!names.every((name) => Object.hasOwn(TARGETS, name))) {
      throw new Error(`--backend takes all, or any of ${Object.keys(TARGETS).join(', ')}`);
    }
    if (!Object.hasOwn(PROFILES, profile)) {
      throw new Error(`--profile takes ${Object.keys(PROFILES).join(' or ')}`);
    }
    if (!(seconds > 0) || !Number.isSafeInteger(seed)) throw new Error('--seconds and --seed take numbers');
    if (!Number.isSafeInteger(jobs) || jobs < 1) throw new Error('--jobs takes a whole number from 1');
    if ((values.release ?? '1') !== '1') throw new Error('--release takes 1');
    return { names, jobs, options: { profile, seconds, seed, allRelease1: values.release === '1' } };
  } catch (error) {
    console.error(error.message);
    process.exit(64);
  }
}

// npm test -- [WORD...] [--quick] [--verbose] [--FLAG-FOR-NODE...]
// Runs the test files whose paths contain any of the words, each in a process of its own.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, openSync, readFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { afterExit, tempFolder } from '../test/support/servers/process.ts';
import { declaredIn, type ProgramName, program } from '../test/support/servers/programs.ts';
import { filesIn, root } from './project.js';

// Tests mostly wait on leases, but a starved holder misses its renewals.
const CONCURRENCY = Number(process.env.HOLDFAST_TEST_CONCURRENCY) || Math.min(availableParallelism() + 1, 8);
const FILE_LIMIT_SECONDS = Number(process.env.HOLDFAST_TEST_FILE_SECONDS) || 300;
const QUICK_FOLDERS = ['test/unit/', 'test/backends/memory/'];
const OWN_FLAGS = ['--quick', '--verbose'];

type Result = Awaited<ReturnType<typeof runFile>>;

const args = process.argv.slice(2);
const words = args.filter((arg) => !arg.startsWith('--'));
const nodeFlags = args.filter((arg) => arg.startsWith('--') && !OWN_FLAGS.includes(arg));

const files: string[] = filesIn('test', '.test.ts');
const unmatched = words.find((word) => !files.some((file) => file.includes(word)));
if (unmatched) {
  console.error(`No test file has "${unmatched}" in its path. There are:\n  ${files.join('\n  ')}`);
  process.exit(1);
}
const chosen = files
  .filter((file) => words.length === 0 || words.some((word) => file.includes(word)))
  .map((file) => ({ file, needs: declaredIn(join(root, file)) }))
  .filter(({ file, needs }) => !args.includes('--quick') || (needs.length === 0 && isQuick(file)))
  // Those with most servers take longest, and should not be the last to start.
  .sort((a, b) => b.needs.length - a.needs.length);

const missing = new Map<ProgramName, string>();
for (const name of new Set(chosen.flatMap(({ needs }) => needs))) {
  if (!isSuppliedByUser(name)) await program(name).catch((error) => missing.set(name, error.message));
}

const queue = chosen.filter(({ needs }) => !needs.some((name) => missing.has(name))).values();
const results: Result[] = [];
await Promise.all(
  Array.from({ length: CONCURRENCY }, async () => {
    for (const { file } of queue) {
      const result = await runFile(file);
      // The user's own server is no use to a file that must control one, and that file finds out by itself.
      const [message, name] = /\b(\w+) is missing: .*/.exec(result.output) ?? [];
      if (result.failed > 0 && name && isSuppliedByUser(name)) {
        missing.set(name as ProgramName, message);
        continue;
      }
      results.push(result);
      if (args.includes('--verbose')) console.log(`\n${result.output}`);
      console.log(`${result.failed > 0 ? 'FAIL' : 'ok  '} ${describe(result)}`);
    }
  }),
);
summarise();

function isQuick(file: string): boolean {
  return QUICK_FOLDERS.some((folder) => file.startsWith(folder));
}

function isSuppliedByUser(name: string): boolean {
  return Boolean(process.env[`HOLDFAST_TEST_${name === 'moto' ? 'DYNAMODB' : name.toUpperCase()}_URL`]);
}

async function runFile(file: string) {
  const startedMs = performance.now();
  const logFile = join(tempFolder('output'), 'log');
  const log = openSync(logFile, 'a');
  const child = spawn(process.execPath, ['--import', 'tsx', '--test-reporter=spec', ...nodeFlags, file], {
    cwd: root,
    env: { ...process.env, FORCE_COLOR: undefined },
    stdio: ['ignore', log, log],
    // A process group of its own, so that whatever the file started can be ended with it.
    detached: true,
  });
  closeSync(log);
  const endGroup = afterExit('kill -s KILL -- "-$1"', `${child.pid}`);
  let timedOut = false;
  const limit = setTimeout(() => {
    timedOut = true;
    endGroup.now();
  }, FILE_LIMIT_SECONDS * 1000);
  const [code, signal] = await once(child, 'exit');
  clearTimeout(limit);
  endGroup.now();

  const output = readFileSync(logFile, 'utf8');
  const count = (kind: string) =>
    Number([...output.matchAll(RegExp(`^ℹ ${kind} (\\d+)$`, 'gm'))].at(-1)?.[1] ?? 0);
  const result = {
    file,
    output,
    seconds: (performance.now() - startedMs) / 1000,
    passed: count('pass'),
    failed: count('fail') + count('cancelled'),
    trouble: '',
  };
  if (timedOut) result.trouble = `still running after ${FILE_LIMIT_SECONDS} s`;
  else if (code !== 0 && result.failed === 0) result.trouble = `ended with ${signal ?? `status ${code}`}`;
  else if (count('tests') === 0 && nodeFlags.length === 0) result.trouble = 'ran no test';
  if (result.trouble) result.failed += 1;
  return result;
}

function describe({ file, passed, failed, trouble, seconds }: Result): string {
  const facts = [trouble || `${passed} of ${passed + failed}`, `${seconds.toFixed(1)} s`];
  return `${file} (${facts.join(', ')})`;
}

function summarise(): void {
  const section = (title: string, lines: string[]) => {
    if (lines.length > 0) console.log(`\n${title}:\n  ${lines.join('\n  ')}`);
  };
  const notRun = chosen.filter(({ file }) => !results.some((result) => result.file === file));
  results.sort((a, b) => b.seconds - a.seconds);
  const failures = results.filter(({ failed }) => failed > 0);
  // Last and without the tests that passed, where even the tail of a log has them.
  for (const { file, output } of failures)
    console.log(`\n${file}\n${output.slice(Math.max(0, output.lastIndexOf('✖ failing tests:')))}`);
  section('Slowest', results.slice(0, 5).map(describe));
  section('Failed', failures.map(describe));
  section('Servers that could not be had', [...missing.values()]);
  section(
    'Not run for want of them',
    notRun.map(({ file }) => file),
  );

  const passed = results.reduce((sum, result) => sum + result.passed, 0);
  const failed = results.reduce((sum, result) => sum + result.failed, 0);
  const mustHaveAll = process.env.CI === 'true' && missing.size > 0;
  if (mustHaveAll) console.log('\nUnder CI=true a missing server fails the run.');
  console.log(`\n${results.length} of ${chosen.length} files ran in ${Math.round(process.uptime())} s`);
  console.log(`${passed} passed, ${failed} failed`);
  process.exitCode = failed > 0 || passed === 0 || mustHaveAll ? 1 : 0;
}

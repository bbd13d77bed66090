import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { text } from 'node:stream/consumers';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { newFolder, until } from './support.ts';

const COMMAND = join(dirname(fileURLToPath(import.meta.resolve('holdfast/package.json'))), 'dist/cli.cjs');

type Folder = { dir: string; url: string };

/** `holdfast run job -n -- ...command`, in the folder. */
function start({ dir, url }: Folder, ...command: string[]) {
  return spawn(process.execPath, [COMMAND, 'run', 'job', '-n', '--', ...command], {
    cwd: dir,
    env: { ...process.env, HOLDFAST_URL: url, NODE: process.execPath, SECRET: 'expanded' },
    stdio: ['ignore', 'pipe', 'pipe'],
  });
}

async function run(folder: Folder, ...command: string[]) {
  const child = start(folder, ...command);
  const [stdout, stderr, [status]] = await Promise.all([
    text(child.stdout),
    text(child.stderr),
    once(child, 'exit'),
  ]);
  return { status, stdout, stderr };
}

/** Writes `work.cmd`, which starts a program that never ends. Resolves with that program's pid once it runs. */
async function endlessWork({ dir }: Folder): Promise<number> {
  writeFileSync(join(dir, 'work.cmd'), '@"%NODE%" work.cjs\r\n');
  const script = 'require("fs").writeFileSync("pid", String(process.pid)); setInterval(() => {}, 1000)';
  writeFileSync(join(dir, 'work.cjs'), script);
  const read = () => (existsSync(join(dir, 'pid')) ? Number(readFileSync(join(dir, 'pid'), 'utf8')) : 0);
  await until(() => read() > 0);
  return read();
}

function isRunning(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch {
    return false;
  }
}

test('a .bat file is found by its bare name, runs only when the lock is free, and gives its status', async (t) => {
  const folder = await newFolder(t);
  writeFileSync(join(folder.dir, 'task.bat'), '@echo off\r\necho %1\r\nexit /b 7\r\n');
  const held = await folder.locks.mutex('job').acquire();
  assert.equal((await run(folder, 'task', 'build')).status, 75);
  await held.release();
  assert.deepEqual(await run(folder, 'task', 'build'), { status: 7, stdout: 'build\r\n', stderr: '' });
});

test('the arguments of a .cmd file stay text', async (t) => {
  const folder = await newFolder(t);
  // As npm's launchers do, it passes its arguments on to a program.
  writeFileSync(join(folder.dir, 'show.cmd'), '@"%NODE%" show.cjs %*\r\n');
  writeFileSync(join(folder.dir, 'show.cjs'), 'console.log(JSON.stringify(process.argv.slice(2)))');
  const args = [
    'a b',
    '',
    'R&D',
    'a|b',
    '>out.txt',
    '(x)',
    'a^b',
    '!SECRET!',
    'say "a & b"',
    'C:\\a b\\',
    'a\\"b',
    'é',
  ];
  // Wine's cmd.exe, unlike that of Windows, expands each line of a batch file twice.
  if (!process.env.WINEPREFIX) args.push('%SECRET%', '100%');
  const { stdout, stderr } = await run(folder, '.\\show.cmd', ...args);
  assert.deepEqual({ stdout, stderr }, { stdout: `${JSON.stringify(args)}\n`, stderr: '' });

  const refused = await run(folder, 'show', 'two\nlines');
  assert.equal(refused.status, 126);
  assert.match(refused.stderr, /cannot take an argument with a line break/);
  assert.ok(await folder.locks.mutex('job').tryAcquire());
});

test('what a batch file has started is killed when the lock is lost', async (t) => {
  const folder = await newFolder(t);
  const started = endlessWork(folder);
  const ended = run(folder, 'work');
  const pid = await started;
  await folder.locks.forceRelease('job', { killSession: true });
  assert.match((await ended).stderr, /was lost/);
  assert.equal(isRunning(pid), false);
});

test('what a batch file has started is killed with holdfast', async (t) => {
  const folder = await newFolder(t);
  const started = endlessWork(folder);
  const holdfast = start(folder, 'work');
  const pid = await started;
  holdfast.kill();
  await until(() => !isRunning(pid));
  assert.ok(await folder.locks.mutex('job').acquire());
});

test('what a finished command leaves in the background stays', async (t) => {
  const folder = await newFolder(t);
  const started = endlessWork(folder);
  const script =
    'child_process.spawn(process.execPath, ["work.cjs"], { detached: true, stdio: "ignore" }).unref()';
  assert.deepEqual(await once(start(folder, process.execPath, '--eval', script), 'exit'), [0, null]);
  assert.ok(process.kill(await started));
});

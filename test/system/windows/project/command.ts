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

/** `holdfast run job -n -- ...command`, in the folder. */
async function run({ dir, url }: { dir: string; url: string }, ...command: string[]) {
  const child = spawn(process.execPath, [COMMAND, 'run', 'job', '-n', '--', ...command], {
    cwd: dir,
    env: { ...process.env, HOLDFAST_URL: url, NODE: process.execPath, SECRET: 'expanded' },
    stdio: ['ignore', 'pipe', 'pipe'],
  });
  const [stdout, stderr, [status]] = await Promise.all([
    text(child.stdout),
    text(child.stderr),
    once(child, 'exit'),
  ]);
  return { status, stdout, stderr };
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

test('the command is ended when its lock is lost', async (t) => {
  const folder = await newFolder(t);
  const pidFile = join(folder.dir, 'pid');
  const script = 'fs.writeFileSync("pid", String(process.pid)); setInterval(() => {}, 1000)';
  const running = run(folder, process.execPath, '--eval', script);
  await until(() => existsSync(pidFile) && readFileSync(pidFile, 'utf8') !== '');
  await folder.locks.forceRelease('job', { killSession: true });
  assert.match((await running).stderr, /was lost/);
  assert.throws(() => process.kill(Number(readFileSync(pidFile, 'utf8')), 0), { code: 'ESRCH' });
});

import assert from 'node:assert/strict';
import { execFile, spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { join } from 'node:path';
import { test } from 'node:test';
import { promisify } from 'node:util';
import { loadCalls } from '../../../src/backends/file/flock.ts';
import { file } from '../../../src/backends/file/index.ts';
import { FileStore } from '../../../src/backends/file/store.ts';
import { nodeCalls } from '../../../src/engines/file/index.ts';
import { connect, createLocks } from '../../../src/index.ts';
import { fails, isBusy, isFree, pending, until } from '../../../src/testing/rig/expect.ts';
import { tempFolder } from '../../support/servers/process.ts';

const ENTRY = new URL('../../../dist/esm/index.js', import.meta.url).href;

function open(t, options = {}, dir = tempFolder('file')) {
  const locks = createLocks(file({ dir, ...options }));
  t.after(() => locks.close());
  return { locks, dir };
}

/** The arguments for a Node process that runs `body` with `locks` on `dir`. */
const script = (dir, body) => [
  '--input-type=module',
  '--eval',
  `const locks = await (await import('${ENTRY}')).connect('file://${dir}'); ${body}`,
];

function mockFs(t, name, implementation) {
  const mock = t.mock.method(fs, name, implementation);
  syncBuiltinESMExports();
  const restore = () => {
    mock.mock.restore();
    syncBuiltinESMExports();
  };
  t.after(restore);
  return { mock: mock.mock, restore };
}

test('a released lock is free at once, is taken again without opening its file, and then leaves nothing', async (t) => {
  const { locks, dir } = open(t);
  await locks.mutex('job').run(() => {});
  const path = join(dir, fs.readdirSync(dir)[0]);
  assert.equal(spawnSync('flock', ['--nonblock', path, 'true']).status, 0);
  assert.deepEqual((await locks.inspect('job')).holders, []);
  const { mock, restore } = mockFs(t, 'openSync', fs.openSync);
  for (let i = 0; i < 50; i++) await locks.mutex('job').run(() => {});
  // The check of each second may close it once.
  assert.ok(mock.callCount() <= 2, `${mock.callCount()} files were opened`);
  restore();
  await until('the file has gone', () => fs.readdirSync(dir).length === 0);
});

test('a kept file that somebody has replaced is not taken for the lock', async (t) => {
  const { locks, dir } = open(t);
  await locks.mutex('job').run(() => {});
  fs.rmSync(join(dir, fs.readdirSync(dir)[0]));
  await open(t, {}, dir)
    .locks.mutex('job')
    .run(() => isBusy(locks.mutex('job')));
});

test('a kept file whose folder has been moved away is not taken for the lock', async (t) => {
  const { locks, dir } = open(t);
  await locks.mutex('job').run(() => {});
  fs.renameSync(dir, join(tempFolder('file'), 'moved'));
  await open(t, {}, dir)
    .locks.mutex('job')
    .run(() => isBusy(locks.mutex('job')));
});

test('a caller that last saw no queue does not pass a waiter who has come since', async (t) => {
  const { locks, dir } = open(t);
  const held = await open(t, {}, dir).locks.mutex('job').acquire();
  await isBusy(locks.mutex('job'));
  const waiter = spawn(process.execPath, script(dir, "await locks.mutex('job').acquire();"));
  t.after(() => waiter.kill('SIGKILL'));
  await until('it is queued', async () => (await locks.inspect('job')).waiters === 1);
  waiter.kill('SIGSTOP');
  await held.release();
  await isBusy(locks.mutex('job'));
  waiter.kill('SIGCONT');
  assert.deepEqual(await once(waiter, 'exit'), [0, null]);
});

test("the platform's calls answer as Node's do", async (t) => {
  const platform = await loadCalls();
  for (const calls of [platform, nodeCalls(platform.flock)]) {
    const path = join(tempFolder('file'), 'é');
    fs.writeFileSync(path, 'an old label');
    const [writable, readOnly] = [fs.openSync(path, 'r+'), fs.openSync(path, 'r')];
    t.after(() => [writable, readOnly].map((fd) => fs.closeSync(fd)));
    assert.deepEqual([calls.writeAtStart(writable, 'é🔒'), calls.writeAtStart(writable, 'no')], [6, 2]);
    assert.equal(fs.readFileSync(path, 'utf8'), 'no🔒 label');
    assert.throws(() => calls.writeAtStart(readOnly, '-'), { code: 'EBADF' });
    assert.deepEqual([calls.exists(path), calls.exists(`${path}-gone`)], [true, false]);
    const { ino, dev } = fs.statSync(path);
    assert.equal(calls.sizeIfSame(path, ino, dev), 12);
    assert.equal(calls.sizeIfSame(path, ino + 1, dev), undefined);
    assert.equal(calls.sizeIfSame(path, ino, dev + 1), undefined);
    assert.equal(calls.sizeIfSame(`${path}-gone`, ino, dev), undefined);
  }
});

test("each hold's label has its own owner and note", async (t) => {
  const { locks } = open(t);
  for (const options of [{ owner: 'a"', note: '"}\n' }, { owner: 'b\\' }, { owner: 'b\\', note: 'é' }]) {
    const { holders } = await locks.mutex('"job"').run(() => locks.inspect('"job"'), options);
    assert.deepEqual([holders[0].owner, holders[0].note], [options.owner, options.note]);
  }
});

test('a shorter label replaces a longer one', async (t) => {
  const { locks } = open(t);
  await locks.mutex('job').run(() => {}, { note: 'x'.repeat(500) });
  const { holders } = await locks.mutex('job').run(() => locks.inspect('job'), { note: 'short' });
  assert.deepEqual(
    holders.map(({ note }) => note),
    ['short'],
  );
});

test('a process that exits without close() leaves no file', async () => {
  const dir = tempFolder('file');
  await promisify(execFile)(process.execPath, script(dir, "await locks.mutex('job').run(() => {});"));
  assert.deepEqual(fs.readdirSync(dir), []);
});

test('inspecting a native file makes no try fail', async (t) => {
  const { locks, dir } = open(t);
  const body = `console.log('ready');
    for (;;) { await locks.inspect({ native: 'app.pid' }); await new Promise(setImmediate); }`;
  const inspector = spawn(process.execPath, script(dir, body));
  t.after(() => inspector.kill('SIGKILL'));
  await once(inspector.stdout, 'data');
  for (let i = 0; i < 3000; i++) await isFree(locks.mutex({ native: 'app.pid' }));
});

test('a conversion that runs out of descriptors keeps the old mode', async (t) => {
  const { locks, dir } = open(t);
  const other = open(t, {}, dir).locks.readWrite('job');
  // Before anything has changed, and after the file has been unlocked.
  for (const isFailing of [(path) => path.includes('.converting.'), (path) => path.endsWith('.lock')]) {
    const held = await locks.readWrite('job').upgradeable.acquire();
    const { openSync } = fs;
    const { restore } = mockFs(t, 'openSync', (path, ...rest) => {
      if (isFailing(String(path))) throw Object.assign(new Error('too many open files'), { code: 'EMFILE' });
      return openSync(path, ...rest);
    });
    assert.match((await fails('UNAVAILABLE', held.convert('exclusive'))).message, /ulimit/);
    restore();
    await isBusy(other.write);
    await other.read.run(() => {}, { timeout: '20s' });
    await isBusy(other.write);
    assert.equal(await held.release(), true);
  }
});

test('a conversion fails once the folder behind a link has gone', async (t) => {
  const target = tempFolder('target');
  const dir = join(tempFolder('file'), 'link');
  fs.symlinkSync(target, dir);
  const held = await open(t, {}, dir).locks.readWrite('job').upgradeable.acquire();
  fs.rmSync(target, { recursive: true });
  await assert.rejects(held.convert('exclusive'), { name: 'LockError' });
});

test("what is made in a shared folder follows the folder's mode, whatever the umask", async (t) => {
  const umask = process.umask(0o077);
  t.after(() => process.umask(umask));
  const dir = tempFolder('file');
  fs.chmodSync(dir, 0o1777);
  const { locks } = open(t, {}, dir);
  await locks.readWrite('job').read.acquire();
  pending(open(t, {}, dir).locks.mutex('job').acquire());
  await until('it is queued', async () => (await locks.inspect('job')).waiters === 1);
  await (await open(t, { engine: 'lease' }, dir).locks.mutex('job').acquire()).fence();
  const made = fs.readdirSync(dir, { recursive: true }).map((name) => [name, fs.statSync(join(dir, name))]);
  assert.ok(made.length > 10);
  for (const [name, stats] of made) assert.equal(stats.mode & 0o7777, stats.isFile() ? 0o666 : 0o777, name);
});

test('an empty HOME is refused, since each working folder would get its own locks', async (t) => {
  const { HOME } = process.env;
  t.after(() => Object.assign(process.env, { HOME }));
  process.env.HOME = '';
  for (const url of ['file:', 'file:~/locks'])
    assert.match((await fails('INVALID', connect(url))).message, /set HOME, or name a folder/);
});

test('tokens that are drawn at once share their writes', async (t) => {
  const { locks } = open(t);
  const holds = await Promise.all(Array.from({ length: 80 }, (_, i) => locks.mutex(`job-${i}`).acquire()));
  const write = t.mock.method(FileStore.prototype, 'write');
  assert.equal(new Set(await Promise.all(holds.map((held) => held.fence()))).size, 80);
  assert.ok(write.mock.callCount() <= 10, `${write.mock.callCount()} writes`);
});

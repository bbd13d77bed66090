import assert from 'node:assert/strict';
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { join } from 'node:path';
import { test } from 'node:test';
import { file } from '../../../src/backends/file/index.ts';
import { connect, createLocks } from '../../../src/index.ts';
import { checkFileSystem } from '../../../src/kit/doctor.ts';
import {
  aborted,
  comesFree,
  fails,
  isBusy,
  isFree,
  pending,
  staysPending,
  times,
  until,
} from '../../../src/testing/rig/expect.ts';
import { Peer } from '../../../src/testing/rig/peer.ts';
import { tempFolder } from '../../support/servers/process.ts';

const JOB = 'lock.job.7c85a92c8dd252956bbdd4cb378cc9ca';

function open(t, options = {}, dir = tempFolder('file')) {
  const locks = createLocks(file({ dir, ...options }));
  t.after(() => locks.close());
  return { locks, dir };
}

async function peerOn(t, url, options = {}) {
  const peer = Peer.take();
  // The peer does not keep this process alive, and nor does an idle hold.
  const alive = setInterval(() => {}, 1000);
  t.after(() => {
    peer.signal('SIGKILL');
    clearInterval(alive);
  });
  await peer.call('open', url, undefined, options);
  return peer;
}

const flockFails = (...args) => spawnSync('flock', ['--nonblock', ...args, 'true']).status === 1;

test('a native lock and flock(1) exclude each other, and the file is left as it was', async (t) => {
  const { locks, dir } = open(t);
  const path = join(dir, 'app.pid');
  fs.writeFileSync(path, 'mine');
  const { read, write } = locks.readWrite({ native: path });
  await write.run(() => assert.ok(flockFails('--shared', path)));
  await read.run(() => assert.deepEqual([flockFails('--shared', path), flockFails(path)], [false, true]));

  const other = spawn('flock', [path, 'sh', '-c', 'echo held; read line']);
  await once(other.stdout, 'data');
  await isBusy(read);
  await isBusy(locks.mutex({ native: 'app.pid' }));
  assert.deepEqual((await locks.inspect({ native: path })).holders, [{ mode: 'exclusive' }]);
  const waiter = comesFree(write);
  other.stdin.end();
  await waiter;
  assert.equal(fs.readFileSync(path, 'utf8'), 'mine');
});

test('a native key may be a folder, but not a number or a file in a missing folder', async (t) => {
  const { locks, dir } = open(t);
  await locks.mutex({ native: dir }).run(() => assert.ok(flockFails(dir)));
  await fails('INVALID', locks.mutex({ native: 1n }).acquire());
  assert.match((await fails('UNAVAILABLE', locks.mutex({ native: 'no/such' }).acquire())).message, /ENOENT/);
});

test('a native file is not converted, and stays held', async (t) => {
  const { locks } = open(t);
  const { upgradeable, write } = locks.readWrite({ native: 'data' });
  const held = await upgradeable.acquire();
  await fails('UNSUPPORTED', held.convert('exclusive'));
  await isBusy(write);
  assert.equal(await held.release(), true);
});

test('no writer gets in while upgrades are being refused', async (t) => {
  const { locks, dir } = open(t);
  const peer = await peerOn(t, `file://${dir}`);
  const held = await locks.readWrite('job').upgradeable.acquire();
  await peer.call('acquire', 'job', { mode: 'shared' });
  const writer = pending(open(t, {}, dir).locks.mutex('job').acquire());
  for (let i = 0; i < 20; i++) await fails('TIMEOUT', held.convert('exclusive', { timeout: i % 2 }));
  const upgrade = held.convert('exclusive');
  await peer.call('release', 'job');
  await upgrade;
  await staysPending(writer);
  assert.equal(await held.release(), true);
  await writer.result;
});

test('a holder whose file is deleted hears of it, and leaves its successor alone', async (t) => {
  const { locks, dir } = open(t);
  const held = await locks.mutex('job').acquire();
  fs.rmSync(dir, { recursive: true });
  const successor = await open(t, {}, dir).locks.mutex('job').acquire();
  await until('the holder hears', () => held.signal.aborted);
  await fails('LOST', aborted(held.signal));
  assert.equal(await held.release(), false);
  await isBusy(locks.mutex('job'));
  assert.equal(await successor.release(), true);
});

test('a file that is replaced between its opening and its locking is not taken for the lock', async (t) => {
  const { locks, dir } = open(t);
  const path = join(dir, `${JOB}.lock`);
  const { openSync } = fs;
  const replacing = t.mock.method(fs, 'openSync', (opened, flags, mode) => {
    const fd = openSync(opened, flags, mode);
    if (opened !== path || !(flags & fs.constants.O_CREAT)) return fd;
    replacing.mock.restore();
    syncBuiltinESMExports();
    fs.rmSync(path);
    fs.writeFileSync(path, '');
    return fd;
  });
  syncBuiltinESMExports();
  await locks.mutex('job').run(() => assert.ok(flockFails(path)));
  assert.equal(fs.openSync, openSync, 'the file was never replaced');
});

test("a holder's children do not inherit its lock", async (t) => {
  const { locks } = open(t);
  const child = await locks.mutex({ native: 'job' }).run(() => spawn('cat'));
  await isFree(locks.mutex({ native: 'job' }));
  await once(child.stdin.end() && child, 'exit');
});

test('a waiter that has been stopped is passed over', async (t) => {
  const { locks, dir } = open(t);
  const peer = await peerOn(t, `file://${dir}`);
  const held = await locks.mutex('job').acquire();
  await peer.call('queue', 'job');
  await until('it is queued', async () => (await locks.inspect('job')).waiters === 1);
  peer.signal('SIGSTOP');
  await held.release();
  await comesFree(locks.mutex('job'));
});

test('what killed processes left is swept up', async (t) => {
  const dir = tempFolder('file');
  const peer = await peerOn(t, `file://${dir}`);
  await peer.call('acquire', 'written');
  await peer.call('acquire', 'read', { mode: 'shared' });
  peer.signal('SIGKILL');
  await peer.exited;
  for (const name of fs.readdirSync(dir)) fs.utimesSync(join(dir, name), 0, 0);
  await open(t, {}, dir).locks.ready();
  await until('the folder is empty', () => fs.readdirSync(dir).length === 0);
});

test('the next user removes the queue of a holder that had waited and was killed', async (t) => {
  const { locks, dir } = open(t);
  const peer = await peerOn(t, `file://${dir}`);
  const held = await locks.mutex('job').acquire();
  const granted = peer.call('acquire', 'job');
  await until('it is queued', async () => (await locks.inspect('job')).waiters === 1);
  await Promise.all([held.release(), granted]);
  assert.equal((await locks.inspect('job')).waiters, 0);
  peer.signal('SIGKILL');
  await peer.exited;
  await isFree(locks.mutex('job'));
  await locks.close();
  assert.deepEqual(fs.readdirSync(dir), []);
});

test('a link in place of a lock file is not followed', async (t) => {
  const { locks, dir } = open(t);
  fs.writeFileSync(join(dir, 'precious'), 'data');
  fs.symlinkSync('precious', join(dir, `${JOB}.lock`));
  await fails('UNAVAILABLE', locks.mutex('job').acquire());
  assert.equal(fs.readFileSync(join(dir, 'precious'), 'utf8'), 'data');
});

test('format 1 of the files is as it was released', async (t) => {
  const { locks, dir } = open(t);
  const listing = () =>
    fs
      .readdirSync(dir, { recursive: true })
      .map((name) => name.replace(/[\da-f-]{36}$/, 'ID'))
      .sort();
  await locks.mutex('job').run(() => {
    assert.deepEqual(listing(), [`${JOB}.lock`]);
    const label = JSON.parse(fs.readFileSync(join(dir, `${JOB}.lock`), 'utf8'));
    assert.deepEqual(Object.keys(label), [
      'v',
      'name',
      'namespace',
      'space',
      'owner',
      'process',
      'session',
      'since',
    ]);
    assert.equal(label.v, 1);
  });
  await locks.readWrite('job').upgradeable.run(() => {
    assert.deepEqual(
      listing(),
      ['.gate.lock', '.lock', '.lock.cards', '.lock.cards/000000000001.reading.ID'].map((end) => JOB + end),
    );
  });
  await until('the released files have gone', () => listing().length === 0);
  await locks
    .semaphore('job', { limit: 2 })
    .run(() => assert.deepEqual(listing(), ['sem.job.137f05ddbbd13259b9979cc301dc8057.0.lock']));

  await open(t, { engine: 'lease' }, dir)
    .locks.mutex('job')
    .run(() => {
      const [version] = fs.readdirSync(join(dir, 'records', JOB));
      assert.match(version, /^0-[\da-f]{20}-30000$/);
      assert.equal(JSON.parse(fs.readFileSync(join(dir, 'records', JOB, version, version), 'utf8')).v, 1);
    });
});

test('a lease record that is corrupt, foreign or newer is named, and left as it is', async (t) => {
  const { locks, dir } = open(t, { engine: 'lease' });
  const path = join(dir, 'records', JOB, '0-1-30000', '0-1-30000');
  fs.mkdirSync(join(path, '..'), { recursive: true });
  for (const body of ['{"v":1,"hold', '[]', '{"v":2}']) {
    fs.writeFileSync(path, body);
    assert.ok((await fails('INVALID', locks.mutex('job').acquire())).message.includes(JOB));
    assert.equal(fs.readFileSync(path, 'utf8'), body);
  }
});

test('lease records survive a kill in the middle of a write', async (t) => {
  const { locks, dir } = open(t, { engine: 'lease' });
  await times(3, async () => {
    const peer = await peerOn(t, `file://${dir}?engine=lease`, { lease: 1000 });
    const calls = Array.from({ length: 200 }, (_, i) =>
      peer.call('canTake', `job-${i % 4}`, { timeout: '1m' }),
    );
    await Promise.any(calls.slice(20));
    peer.signal('SIGKILL');
    await Promise.allSettled(calls);
  });
  await times(4, (i) => comesFree(locks.mutex(`job-${i}`)));
});

test('the default folder is private, and depends on nothing but the home', async (t) => {
  const { HOME } = process.env;
  t.after(() => Object.assign(process.env, { HOME }));
  process.env.HOME = tempFolder('home');
  for (const url of ['file:', 'file:?engine=lease']) {
    const locks = await connect(url);
    assert.equal(fs.statSync(join(process.env.HOME, '.holdfast')).mode & 0o777, 0o700);
    await locks.close();
    fs.rmSync(join(process.env.HOME, '.holdfast'), { recursive: true });
  }
});

test('a URL or folder that cannot work is refused', async () => {
  assert.match((await fails('INVALID', connect('file://var/lock'))).message, /has no host/);
  assert.match((await fails('INVALID', connect('file:?engine=leases'))).message, /unknown engine "leases"/);
  assert.match((await fails('INVALID', connect('file:?table=x'))).message, /unknown URL parameter "table"/);
  assert.match((await fails('UNAVAILABLE', connect('file:///dev/null/locks'))).message, /ENOTDIR/);
});

test('the diagnosis passes a local folder, and warns of a network one', async () => {
  const findings = await file({ dir: tempFolder('file') }).setup.diagnose();
  assert.deepEqual(
    findings.map(({ level }) => level),
    ['ok', 'ok'],
  );
  assert.match(checkFileSystem(0x6969).message, /on NFS/);
});

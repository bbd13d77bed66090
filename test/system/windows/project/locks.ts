import assert from 'node:assert/strict';
import { once } from 'node:events';
import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, test } from 'node:test';
import { connect } from 'holdfast';
import { newFolder, until, Worker } from './support.ts';

const workers = [new Worker(), new Worker(), new Worker()];
const [other, killedHolder, killedLeaseHolder] = workers;
after(() => Promise.all(workers.map((worker) => worker.kill())));

for (const engine of ['session', 'lease'] as const) {
  test(`${engine}: three processes take turns, and their tokens rise`, async (t) => {
    const { dir, url } = await newFolder(t, engine);
    const path = join(dir, 'tokens.json');
    writeFileSync(path, '[]');
    await Promise.all(workers.map((worker) => worker.ask({ url, job: 'count', path, times: 10 })));
    const tokens: number[] = JSON.parse(readFileSync(path, 'utf8'));
    assert.equal(tokens.length, 30);
    assert.deepEqual(
      tokens,
      [...new Set(tokens)].sort((a, b) => a - b),
    );
  });

  test(`${engine}: readers share, and keep a writer out`, async (t) => {
    const { url, locks } = await newFolder(t, engine);
    await other.ask({ url, job: 'read', name: 'doc' });
    const reader = await locks.lock('doc', 'shared').acquire();
    assert.equal((await locks.inspect('doc')).holders.length, 2);
    await reader.release();
    assert.equal(await locks.mutex('doc').tryAcquire(), null);
    await other.ask({ url, job: 'release' });
    assert.ok(await locks.mutex('doc').tryAcquire());
  });

  test(`${engine}: an update hold upgrades once the readers have left`, async (t) => {
    const { url, locks } = await newFolder(t, engine);
    await other.ask({ url, job: 'read', name: 'doc' });
    const held = await locks.lock('doc', 'update').acquire();
    await assert.rejects(held.convert('exclusive', { timeout: 100 }), { code: 'TIMEOUT' });
    await Promise.all([held.convert('exclusive'), other.ask({ url, job: 'release' })]);
    assert.equal(await locks.lock('doc', 'shared').tryAcquire(), null);
    assert.equal((await locks.inspect('doc')).holders[0].mode, 'exclusive');
  });

  test(`${engine}: a semaphore counts the permits of every process`, async (t) => {
    const { url, locks } = await newFolder(t, engine);
    const semaphore = locks.semaphore('pool', { limit: 2 });
    await other.ask({ url, job: 'permit', name: 'pool' });
    assert.ok(await semaphore.tryAcquire());
    assert.equal(await semaphore.tryAcquire(), null);
    await Promise.all([semaphore.acquire(), other.ask({ url, job: 'release' })]);
  });
}

for (const [engine, holder] of [
  ['session', killedHolder],
  ['lease', killedLeaseHolder],
] as const) {
  test(`${engine}: a holder is shown, and its lock passes on when it is killed`, async (t) => {
    const { url, locks } = await newFolder(t, engine);
    await holder.ask({ url, job: 'write', name: 'job' });
    assert.equal(await locks.mutex('job').tryAcquire(), null);
    assert.equal((await locks.inspect('job')).holders[0].owner, 'worker');
    const next = locks.mutex('job').acquire();
    await until(async () => (await locks.inspect('job')).waiters === 1);
    await holder.kill();
    assert.ok((await next).isHeld());
  });
}

test('a forced release frees the name while the holder still has its file open', async (t) => {
  const { url, locks } = await newFolder(t);
  const held = await locks.mutex('job').acquire();
  assert.equal(await locks.forceRelease('job', { killSession: true }), 1);
  await other.ask({ url, job: 'write', name: 'job' });
  if (!held.signal.aborted) await once(held.signal, 'abort');
  assert.equal(held.signal.reason.code, 'LOST');
  await other.ask({ url, job: 'release' });
});

test('a native file is locked, inspected and left as it was', async (t) => {
  const { dir, url, locks } = await newFolder(t);
  const rival = await connect(url);
  t.after(() => rival.close());
  const name = { native: join(dir, 'data.txt') };
  writeFileSync(name.native, 'theirs');
  const held = await locks.mutex(name).acquire();
  assert.equal(await rival.lock(name, 'shared').tryAcquire(), null);
  assert.deepEqual((await rival.inspect(name)).holders, [{ mode: 'exclusive' }]);
  await held.release();
  assert.equal(readFileSync(name.native, 'utf8'), 'theirs');
});

test('a record is written over the empty folder that a killed process left', async (t) => {
  const { dir, locks } = await newFolder(t, 'lease');
  mkdirSync(join(dir, 'records', 'tokens'), { recursive: true });
  assert.ok((await locks.mutex('job').run((held) => held.fence())) > 0);
});

test('every spelling of a folder is one place, and no lock file stays', async (t) => {
  const { dir, locks } = await newFolder(t);
  const held = await locks.mutex('job').acquire();
  for (const url of [`file:${dir}`, `file:///${dir}`, `file:///${dir.replaceAll('\\', '/').toUpperCase()}`]) {
    const rival = await connect(url);
    assert.equal(await rival.mutex('job').tryAcquire(), null, url);
    await rival.close();
  }
  await assert.rejects(connect('file://C:/locks'), { code: 'INVALID', message: /file:\/\/\/C:\/folder/ });
  await held.release();
  await locks.close();
  assert.deepEqual(readdirSync(dir), []);
});

test('file: alone is a folder in the profile', async (t) => {
  const { dir } = await newFolder(t);
  process.env.USERPROFILE = dir;
  const locks = await connect('file:');
  t.after(() => locks.close());
  assert.ok(await locks.mutex('job').tryAcquire());
  assert.ok(existsSync(join(dir, '.holdfast')));
});

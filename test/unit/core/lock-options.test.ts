import assert from 'node:assert/strict';
import { test } from 'node:test';
import { memory } from '../../../src/backends/memory/index.ts';
import { transientError } from '../../../src/core/errors.ts';
import { createLocks, type Options } from '../../../src/index.ts';
import { webLocks } from '../../../src/recipes/web-locks.ts';
import { fails, pending } from '../../../src/testing/rig/expect.ts';
import { fakeTime, pair } from '../recipes/support.ts';
import { distantServer } from './support.ts';

test("a call's options override the lock's, and those override the defaults", async (t) => {
  const advance = fakeTime(t);
  const locks = distantServer(t).connect({ note: 'default', maxHold: '1s' });
  const acquired = Promise.all([
    locks.mutex('a').acquire(),
    locks.readWrite('b', { note: 'lock', maxHold: '2s' }).read.acquire(),
    locks
      .semaphore('c', { limit: 2, note: 'lock', maxHold: '2s' })
      .acquire({ note: 'call', maxHold: Infinity }),
    locks.all([locks.lock('d', 'update', { note: 'member', maxHold: '2s' })]).acquire(),
  ]);
  await advance(20);
  const holds = await acquired;
  const notes = await Promise.all(
    [...'abcd'].map(async (name) => (await locks.inspect(name)).holders[0]?.note),
  );
  assert.deepEqual(notes, ['default', 'lock', 'call', 'member']);
  for (const expected of [
    [false, true, true, true],
    [false, false, true, false],
  ]) {
    await advance(1000, 100);
    assert.deepEqual(
      holds.map((held) => held.isHeld()),
      expected,
    );
  }
});

test('a default timeout limits acquire, run and groups, but not tries, elections or web locks', async (t) => {
  const advance = fakeTime(t);
  const server = distantServer(t);
  const locks = server.connect({ timeout: '1s' });
  void server.connect().mutex('x').acquire();
  await advance(20);
  const mutex = locks.mutex('x');
  const tried = pending(mutex.tryAcquire());
  const limited = [mutex.acquire(), mutex.run(String), locks.all([mutex]).acquire()].map(pending<unknown>);
  const unlimited = [
    locks.mutex('x', { timeout: Infinity }).acquire(),
    locks.election('x').lead(String),
    webLocks(locks).request('x', String),
  ].map(pending<unknown>);
  await advance(100, 20);
  assert.equal(tried.settled, true);
  await advance(1500, 20);
  for (const { result } of limited) assert.match((await fails('TIMEOUT', result)).message, /after 1s/);
  assert.ok(unlimited.every(({ settled }) => !settled));
});

test("an unknown option is INVALID, but Array.map's index is ignored", async (t) => {
  const locks = distantServer(t).connect();
  const misspelt = { laese: '1s' } as object;
  for (const create of [
    () => locks.mutex('x', misspelt),
    () => locks.readWrite('x', misspelt),
    () => locks.lock('x', 'shared', misspelt),
    () => locks.semaphore('x', { limit: 2, ...misspelt }),
  ]) {
    assert.match((await fails('INVALID', create)).message, /did you mean "lease"/);
  }
  await fails('INVALID', () => locks.mutex('x', { timeout: '30' }));
  await locks.all(['a', 'b'].map(locks.mutex, locks)).run(({ holds }) => assert.equal(holds.length, 2));
});

test('renewEvery sets the time between renewals, up to half of the lease', async (t) => {
  const advance = fakeTime(t);
  const { a } = pair(t);
  const holds = await Promise.all(
    [undefined, '1s', '6s'].map((renewEvery, n) => a.mutex(`l${n}`, { lease: '12s', renewEvery }).acquire()),
  );
  const expiries = holds.map(() => new Set());
  for (let step = 0; step < 125; step++) {
    for (const [n, held] of holds.entries()) expiries[n].add(held.expires.getTime());
    await advance(100);
  }
  assert.deepEqual(
    expiries.map(({ size }) => size - 1),
    [3, 12, 2],
  );
  await fails('INVALID', () => a.mutex('x', { lease: '12s', renewEvery: '7s' }));
  await fails('INVALID', a.mutex('x', { renewEvery: '16s' }).acquire());
});

test('retry bounds the pauses during an outage', async (t) => {
  const advance = fakeTime(t);
  const backend = memory();
  const times: number[] = [];
  const attempt = async () => {
    times.push(Date.now());
    throw transientError('down');
  };
  const open = (context) => ({ ...backend.open(context), acquire: (_, wait) => wait.poll(attempt) });
  const locks = createLocks({ ...backend, open }, { retry: { minDelay: 200, maxDelay: 300 } });
  const failed = fails('UNAVAILABLE', locks.mutex('x').acquire({ timeout: '5s' }));
  await advance(5200, 10);
  await failed;
  const pauses = times.slice(1).map((time, n) => time - times[n]);
  assert.ok(pauses.length > 15 && pauses.every((ms) => ms >= 200 && ms <= 300), String(pauses));
});

test('a bad option is refused by name', async () => {
  for (const options of [
    { reentrant: 'yes' },
    { detectDeadlocks: 1 },
    { renewEvery: 0 },
    { owner: 7 },
    { retry: { minDelay: '2s', maxDelay: '1s' } },
  ]) {
    const { message } = await fails('INVALID', () => createLocks(memory(), options as Options));
    assert.ok(message.startsWith(Object.keys(options)[0]), message);
  }
});

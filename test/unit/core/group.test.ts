import assert from 'node:assert/strict';
import { test } from 'node:test';
import type { Locks } from '../../../src/index.ts';
import { fails, pending, times } from '../../../src/testing/rig/expect.ts';
import { fakeTime } from '../recipes/support.ts';
import { distantServer, ROUND_TRIP_MS } from './support.ts';

const nameOf = (n: number) => `member-${String(n).padStart(3, '0')}`;
const groupOf = (locks: Locks, size: number) =>
  locks.all(Array.from({ length: size }, (_, n) => locks.mutex(nameOf(n))));

test('one name on two servers, in opposite orders, does not deadlock', async (t) => {
  const advance = fakeTime(t);
  const [eu, us] = [distantServer(t), distantServer(t)];
  const groups = [
    [eu.connect(), us.connect()],
    [us.connect(), eu.connect()],
  ].map(([first, second]) => first.all([first.mutex('x'), second.mutex('x')]));
  const done = pending(times(6, (n) => groups[n % 2].run(() => {})));
  for (let n = 0; n < 1000 && !done.settled; n++) await advance(100, 10);
  assert.equal(done.settled, true);
  await done.result;
});

test('a group waits for a busy member that ties with another, without polling', async (t) => {
  const advance = fakeTime(t);
  const [eu, us] = [distantServer(t), distantServer(t)];
  const [first, second] = [eu.connect(), us.connect()];
  void us.connect().mutex('x').acquire();
  await advance(ROUND_TRIP_MS);
  const group = pending(first.all([first.mutex('x'), second.mutex('x')]).acquire({ timeout: '10s' }));
  await advance(9000, 20);
  assert.deepEqual([group.settled, us.waiting], [false, 1]);
  await advance(1200, 20);
  await fails('TIMEOUT', group.result);
});

test('three hundred free members take a few round trips', async (t) => {
  const advance = fakeTime(t);
  const server = distantServer(t);
  const group = pending(groupOf(server.connect(), 300).acquire({ timeout: '1s' }));
  await advance(6 * ROUND_TRIP_MS, ROUND_TRIP_MS);
  assert.deepEqual([group.settled, server.attempts], [true, 300]);
  assert.equal((await group.result).isHeld(), true);
});

test('while a large group waits for a member, it holds none that come later', async (t) => {
  const advance = fakeTime(t);
  const server = distantServer(t);
  const [a, b] = [server.connect(), server.connect()];
  const theirs = b.mutex(nameOf(20)).acquire();
  const group = groupOf(a, 40).acquire();
  await advance(200, 10);
  const holders = await times(40, async (n) => (await a.inspect(nameOf(n))).holders.length);
  assert.deepEqual(holders, await times(40, (n) => Number(n <= 20)));
  await (await theirs).release();
  await advance(200, 10);
  assert.equal((await group).isHeld(), true);
});

test('a large group keeps its deadline on a silent server, and leaves nothing locked', async (t) => {
  const advance = fakeTime(t);
  const server = distantServer(t);
  server.delayMs = (attempt) => (attempt === 10 ? 60_000 : ROUND_TRIP_MS);
  const locks = server.connect();
  const group = pending(groupOf(locks, 20).acquire({ timeout: '2s' }));
  await advance(2200, 20);
  assert.equal(group.settled, true);
  await fails('UNAVAILABLE', group.result);
  for (let n = 0; n < 20; n++) assert.deepEqual((await locks.inspect(nameOf(n))).holders, []);
  // The silent request keeps the process alive until it ends.
  await advance(60_000);
});

test("maxHold is counted from the group's grant", async (t) => {
  const advance = fakeTime(t);
  const server = distantServer(t);
  server.delayMs = (attempt) => (attempt === 0 ? 20 : 900);
  const acquired = groupOf(server.connect(), 2).acquire({ maxHold: '1s' });
  await advance(920, 20);
  const group = await acquired;
  await advance(980, 20);
  assert.equal(group.isHeld(), true);
  await advance(20);
  assert.equal(group.isHeld(), false);
});

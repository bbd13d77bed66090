import assert from 'node:assert/strict';
import { type TestContext, test } from 'node:test';
import fc from 'fast-check';
import type { Held, Lock } from '../../../src/index.ts';
import { fails, times } from '../../../src/testing/rig/expect.ts';
import { fakeTime, pair, settle } from '../recipes/support.ts';
import { distantServer, ROUND_TRIP_MS } from './support.ts';

function setUp(t: TestContext) {
  const advance = fakeTime(t);
  const server = distantServer(t);
  const granted: string[] = [];
  const holds: Held[] = [];
  /** Starts `count` acquisitions, and returns the labels that they add to `granted`. */
  const ask = (lock: Lock, label: string, count = 1, permits?: number): string[] =>
    Array.from({ length: count }, (_, n) => {
      lock.acquire({ permits }).then((held) => [granted.push(`${label}${n}`), holds.push(held)], String);
      return `${label}${n}`;
    });
  const roundTrips = (count: number) => advance(count * ROUND_TRIP_MS, 5);
  return { server, a: server.connect(), b: server.connect(), granted, holds, ask, roundTrips };
}

test('uncontested readers and permits are granted in two round trips, in order', async (t) => {
  const { a, granted, ask, roundTrips } = setUp(t);
  for (const lock of [a.readWrite('x').read, a.semaphore('x', { limit: 200 })]) {
    granted.length = 0;
    const asked = ask(lock, '', 200);
    await roundTrips(2);
    assert.deepEqual(granted, asked);
  }
});

test('a batch is granted in order even if the server answers in reverse', async (t) => {
  const { server, a, granted, ask, roundTrips } = setUp(t);
  server.delayMs = (attempt) => 100 - 10 * attempt;
  const asked = ask(a.readWrite('x').read, '', 8);
  await roundTrips(10);
  assert.deepEqual(granted, asked);
});

test('the last permits go to the earliest callers, even if later ones reach the server first', async (t) => {
  const { server, a, b, granted, ask, roundTrips } = setUp(t);
  const theirs = ask(b.semaphore('x', { limit: 6 }), 'b', 1, 3);
  await roundTrips(1);
  server.delayMs = (attempt) => Math.max(10, 100 - 10 * attempt);
  const ours = ask(a.semaphore('x', { limit: 6 }), 'a', 6);
  await roundTrips(30);
  assert.deepEqual(granted, [...theirs, ...ours.slice(0, 3)]);
});

test('a waiting writer keeps the readers behind it out of the batch', async (t) => {
  const { a, granted, holds, ask, roundTrips } = setUp(t);
  const { read, write } = a.readWrite('x');
  const [early, writer, late] = [ask(read, 'early', 5), ask(write, 'writer'), ask(read, 'late', 5)];
  for (const expected of [early, writer, late]) {
    await roundTrips(6);
    assert.deepEqual(granted.splice(0), expected);
    for (const held of holds.splice(0)) void held.release();
  }
});

test('a thousand blocked readers make one request, and are then granted in a few round trips', async (t) => {
  const { server, a, b, granted, holds, ask, roundTrips } = setUp(t);
  ask(b.mutex('x'), 'writer');
  await roundTrips(1);
  const readers = ask(a.readWrite('x').read, '', 1000);
  await roundTrips(10);
  assert.deepEqual([server.attempts, server.waiting], [2, 1]);
  await holds[0]?.release();
  await roundTrips(4);
  assert.deepEqual(granted.slice(1), readers);
});

test('blocked readers that time out do not each ask the server', async (t) => {
  const { server, a, b, ask, roundTrips } = setUp(t);
  ask(b.mutex('x'), 'writer');
  await roundTrips(1);
  const timedOut = times(1000, () => fails('TIMEOUT', a.readWrite('x').read.acquire({ timeout: 100 })));
  await roundTrips(10);
  await timedOut;
  assert.ok(server.attempts <= 3, `${server.attempts} attempts`);
});

test('waiters for a full semaphore cost one request for each grant', async (t) => {
  const { server, a, granted, holds, ask, roundTrips } = setUp(t);
  const asked = ask(a.semaphore('x', { limit: 5 }), '', 1000);
  await roundTrips(5);
  assert.equal(server.waiting, 1);
  const before = server.attempts;
  for (let n = 0; n < 20; n++) {
    await holds[n]?.release();
    await roundTrips(2);
  }
  assert.deepEqual([granted, server.attempts - before], [asked.slice(0, 25), 20]);
});

test('any mix of modes, tries and aborts ends, with no overlap and no queue left behind', async (t) => {
  const { a, b } = pair(t);
  const call = fc.record({
    locks: fc.constantFrom(a, a, a, b),
    mode: fc.constantFrom('shared', 'shared', 'shared', 'update', 'exclusive'),
    kind: fc.constantFrom('run', 'run', 'run', 'try', 'abort'),
    pause: fc.boolean(),
  });
  const property = fc.asyncProperty(fc.array(call, { maxLength: 40, size: 'max' }), async (calls) => {
    const inside = { shared: 0, update: 0, exclusive: 0 };
    const results: Promise<unknown>[] = [];
    for (const { locks, mode, kind, pause } of calls) {
      const work = async () => {
        inside[mode]++;
        assert.ok(
          inside.update <= 1 && (!inside.exclusive || inside.exclusive + inside.update + inside.shared === 1),
        );
        await settle();
        inside[mode]--;
      };
      const stop = new AbortController();
      const result = locks.lock('x', mode)[kind === 'try' ? 'tryRun' : 'run'](work, { signal: stop.signal });
      results.push(result.catch((error) => assert.equal(error, stop.signal.reason)));
      if (kind === 'abort') setImmediate(() => stop.abort());
      if (pause) await settle();
    }
    await Promise.all(results);
    for (const locks of [a, b]) await locks.mutex('x').run(() => {}, { timeout: '10s' });
  });
  await fc.assert(property, { seed: 1, numRuns: 100 });
});

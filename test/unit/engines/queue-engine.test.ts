// What the queue engine asks of its server, on one that counts requests and whose watches never fire.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { QueueEngine } from '../../../src/engines/queue/index.ts';
import { createLocks } from '../../../src/index.ts';
import { pending, times } from '../../../src/testing/rig/expect.ts';
import { fakeableTime } from '../../../src/util/time.ts';
import { fakeTime, settle } from '../recipes/support.ts';

function deafServer() {
  const nodes = new Map();
  const seen = { adds: 0, entriesRead: 0, keepAlives: 0 };
  const read = async () => {
    await settle();
    seen.entriesRead += nodes.size;
    return [...nodes.values()];
  };
  const add = async (_, id, body) => nodes.set(id, { id, path: id, body, revision: BigInt(++seen.adds) });
  const openSession = async (lengthMs) => ({
    lengthMs,
    slackMs: 0,
    keepAlive: async () => ++seen.keepAlives > 0,
    add,
    addAndRead: (...entry) => add(...entry).then(read),
    read,
    remove: async (_, id) => nodes.delete(id),
    watch: () => () => {},
    end: async () => {},
  });
  const locks = createLocks({
    name: 'deaf',
    time: fakeableTime(),
    open: (context) => new QueueEngine(context, { store: {}, openSession }),
  });
  return { locks, seen };
}

test('a waiter whose watch stays silent looks again in the end', async (t) => {
  const advance = fakeTime(t);
  const { locks } = deafServer();
  const held = await locks.mutex('x').acquire();
  const waiter = pending(locks.mutex('x').acquire());
  await advance(1000, 250);
  await held.release();
  await advance(31_000, 250);
  assert.equal(waiter.settled, true);
  assert.equal(await (await waiter.result).release(), true);
});

test('a crowd of tries wins all that is free, and few of them reach the server', async () => {
  const { locks, seen } = deafServer();
  const holds = await times(300, () => locks.semaphore('x', { limit: 20 }).tryAcquire());
  assert.equal(holds.filter(Boolean).length, 20);
  assert.ok(seen.adds < 40, `${seen.adds} entries were added`);
});

test('a try is not refused on the word of one that began before it', async () => {
  const { locks } = deafServer();
  const lock = locks.mutex('x');
  const held = await lock.acquire();
  const crowd = times(50, () => lock.tryAcquire());
  await settle();
  await held.release();
  const late = lock.tryAcquire();
  assert.equal([...(await crowd), await late].filter(Boolean).length, 1);
});

test('the entries read grow in proportion to the readers and permits that come together', async () => {
  for (const lockOf of [
    (locks) => locks.readWrite('x').read,
    (locks) => locks.semaphore('x', { limit: 2000 }),
  ]) {
    const { locks, seen } = deafServer();
    const holds = await times(2000, () => lockOf(locks).tryAcquire());
    assert.equal(holds.filter(Boolean).length, 2000);
    assert.equal(seen.adds, 2000);
    assert.ok(seen.entriesRead < 3 * 2000, `${seen.entriesRead} entries were read`);
  }
});

test('holds that are renewed together share a keep-alive', async () => {
  const { locks, seen } = deafServer();
  const holds = await times(100, () => locks.readWrite('x').read.acquire());
  await Promise.all(holds.map((held) => held.renew()));
  assert.equal(seen.keepAlives, 1);
});

test('no entry is added for a caller who left while it was queued in this process', async () => {
  const { locks, seen } = deafServer();
  await locks.mutex('first').run(() => {});
  const controller = new AbortController();
  const calls = Array.from({ length: 1000 }, (_, i) =>
    locks.mutex(`x${i}`).acquire({ signal: controller.signal }),
  );
  await Promise.resolve();
  controller.abort();
  assert.ok((await Promise.allSettled(calls)).every(({ status }) => status === 'rejected'));
  assert.ok(seen.adds <= 65, `${seen.adds} entries were added`);
});

test('renewEvery sets the time between keep-alives', async (t) => {
  const advance = fakeTime(t);
  const { locks, seen } = deafServer();
  await locks.mutex('x', { lease: '30s', renewEvery: '1s' }).acquire();
  await advance(5500, 250);
  assert.ok(seen.keepAlives >= 4, `${seen.keepAlives} keep-alives`);
});

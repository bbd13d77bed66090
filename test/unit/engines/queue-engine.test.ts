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
  const seen = { adds: 0 };
  const read = () => settle().then(() => [...nodes.values()]);
  const openSession = async (lengthMs) => ({
    lengthMs,
    slackMs: 0,
    keepAlive: async () => true,
    add(_, id, body) {
      nodes.set(id, { id, path: id, body, revision: BigInt(++seen.adds) });
      return read();
    },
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

// What users' own unit tests rely on: fake timers, simulated loss, and back ends that do or do not share.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { memory } from '../../../src/backends/memory/index.ts';
import { connect, createLocks } from '../../../src/index.ts';
import { canTake, fails, isBusy, isFree, pending } from '../../../src/testing/rig/expect.ts';
import { fakeTime, pair, settle } from '../../unit/recipes/support.ts';

test('back ends share their locks by name, or by being the same object', async () => {
  const backend = memory();
  await (await connect('memory:')).mutex('x').acquire();
  await (await connect('memory:one')).mutex('x').acquire();
  await createLocks(backend).mutex('x').acquire();
  await isFree((await connect('memory:')).mutex('x'));
  await isFree((await connect('memory:two')).mutex('x'));
  await isBusy(createLocks(memory({ name: 'one' })).mutex('x'));
  await isBusy(createLocks(backend).mutex('x'));
});

test('a wrong URL or option is INVALID', async () => {
  await fails('INVALID', connect('memory:?lease=5s'));
  await fails('INVALID', () => memory({ url: 'file:' }));
  await fails('INVALID', () => memory({ nmae: 'one' }));
});

test('forceRelease has aborted the holder by the time it resolves', async (t) => {
  fakeTime(t);
  const { a, b } = pair(t);
  for (const operator of [a, b]) {
    const run = a.mutex('x').run(async (held) => {
      const { signal } = held;
      await operator.forceRelease('x');
      assert.deepEqual([signal.reason.code, held.isHeld()], ['LOST', false]);
    });
    await fails('LOST', run);
  }
});

test('waiting, handing over and closing need no timer', async (t) => {
  fakeTime(t);
  const { a, b } = pair(t);
  const clients = [a, b, a, b, a, b];
  await Promise.all(
    clients.map((locks) => locks.guarded<number>('x').update((count = 0) => settle().then(() => count + 1))),
  );
  assert.equal((await a.guarded('x').read()).value, clients.length);
  await a.close();
});

test('any number of clients contend without a timer', async (t) => {
  fakeTime(t);
  const backend = memory();
  const clients = Array.from({ length: 30 }, () => createLocks(backend));
  const call = pending(
    Promise.all(
      clients.flatMap((locks) => [
        locks.readWrite('x').read.tryAcquire(),
        locks.mutex('y').run(() => {}),
        locks.rateLimiter('z', { limit: 30, per: '1s' }).take(),
      ]),
    ),
  );
  await settle();
  assert.equal(call.settled, true);
  await call.result;
  assert.equal((await clients[0].inspect('x')).holders.length, 30);
});

test('a timeout passes with fake time', async (t) => {
  const advance = fakeTime(t);
  const { a, b } = pair(t);
  await a.mutex('x').acquire();
  const waiter = pending(b.mutex('x').acquire({ timeout: '5s' }));
  await advance(4999);
  assert.equal(waiter.settled, false);
  await advance(1);
  await fails('TIMEOUT', waiter.result);
});

test('a hold is renewed while time moves in steps, and lost when it jumps past the lease', async (t) => {
  const advance = fakeTime(t);
  const { a, b } = pair(t);
  const held = await a.mutex('x').acquire();
  await advance(300_000, 5000);
  assert.equal(held.isHeld(), true);
  await isBusy(b.mutex('x'));
  t.mock.timers.setTime(Date.now() + 30_000);
  assert.equal(held.isHeld(), false);
  await isFree(b.mutex('x'));
});

test('maxHold, a detached lease and a cooldown end on the millisecond', async (t) => {
  const advance = fakeTime(t);
  const { a, b } = pair(t);
  const held = await a.mutex('limited').acquire({ maxHold: '5s' });
  (await a.mutex('detached').acquire({ lease: '5s' })).detach();
  await isFree(a.mutex('cooling'), { cooldown: '5s' });
  const ended = async () => [
    held.signal.aborted,
    await canTake(b.mutex('detached')),
    await canTake(b.mutex('cooling'), { cooldown: '5s' }),
  ];
  await advance(4999);
  assert.deepEqual(await ended(), [false, false, false]);
  await advance(1);
  assert.deepEqual(await ended(), [true, true, true]);
});

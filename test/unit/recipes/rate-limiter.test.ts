import assert from 'node:assert/strict';
import { test } from 'node:test';
import { transientError } from '../../../src/core/errors.ts';
import { collect, fails, pending, rejectsWith, times } from '../../../src/testing/rig/expect.ts';
import { fakeTime, pair, settle } from './support.ts';

const NOW = { timeout: 0 };

/** Numbers from 0 up to `bound`, the same on every run. */
function seeded(seed: number): (bound: number) => number {
  return (bound) => {
    seed = (seed * 48_271) % 2_147_483_647;
    return seed % bound;
  };
}

test('the window slides, and retryAfter is exact', async (t) => {
  const advance = fakeTime(t);
  const { a, b } = pair(t);
  const [ours, theirs] = [a, b].map((locks) => locks.rateLimiter('x', { limit: 3, per: '10s' }));
  const retryAfter = async (permits) => (await fails('TIMEOUT', theirs.take({ permits, ...NOW }))).retryAfter;
  await ours.take();
  await advance(4000);
  await ours.take({ permits: 2 });
  assert.deepEqual([await retryAfter(1), await retryAfter(2)], [6000, 10_000]);
  await advance(5999);
  assert.equal(await retryAfter(1), 1);
  await advance(1);
  await theirs.take(NOW);
  assert.equal(await retryAfter(1), 4000);
});

test('a wait that times out tells how much longer it would have been', async (t) => {
  const advance = fakeTime(t);
  const limiter = pair(t).a.rateLimiter('x', { limit: 1, per: '10s' });
  await limiter.take();
  const waiters = times(2, () => fails('TIMEOUT', limiter.take({ timeout: '3s' })));
  await advance(3000);
  assert.deepEqual(
    (await waiters).map(({ retryAfter }) => retryAfter),
    [7000, 7000],
  );
});

test("one process's waiters go in order, and small ones do not pass a large one", async (t) => {
  const advance = fakeTime(t);
  const { a } = pair(t);
  const served: [number, number][] = [];
  for (const [n, permits] of [2, 3, 1, 1, 2].entries()) {
    void a
      .rateLimiter('x', { limit: 3, per: 1000 })
      .take({ permits })
      .then(() => served.push([n, Date.now()]));
  }
  await advance(3000, 500);
  assert.deepEqual(served, [
    [0, 0],
    [1, 1000],
    [2, 2000],
    [3, 2000],
    [4, 3000],
  ]);
});

test('a waiter that leaves spends nothing, and lets those behind it in', async (t) => {
  fakeTime(t);
  const { a } = pair(t);
  const limiter = a.rateLimiter('x', { limit: 2, per: '1m' });
  await limiter.take();
  const stop = new AbortController();
  const [large, small, last] = [{ permits: 2, signal: stop.signal }, {}, {}].map((options) =>
    pending(limiter.take(options)),
  );
  await settle();
  assert.equal(small.settled, false);
  stop.abort('enough');
  await rejectsWith('enough', large.result);
  await small.result;
  await a.close();
  await fails('CLOSED', last.result);
});

for (const { limit, most, lateMs } of [
  { limit: 20, most: 4, lateMs: 0 },
  { limit: 1_000_000, most: 4000, lateMs: 100 },
]) {
  test(`a limit of ${limit} is never passed, refuses nothing that fits, and keeps a small record`, async (t) => {
    const advance = fakeTime(t);
    const { a, b, store } = pair(t);
    const random = seeded(limit);
    const per = 10_000;
    const grants: { at: number; permits: number }[] = [];
    const spentIn = (ms) =>
      grants.reduce((sum, { at, permits }) => sum + (at > Date.now() - ms ? permits : 0), 0);
    for (let call = 0; call < 1500; call++) {
      await advance(random(30));
      const permits = 1 + random(most);
      await (random(2) ? a : b)
        .rateLimiter('x', { limit, per })
        .take({ permits, ...NOW })
        .then(
          () => grants.push({ at: Date.now(), permits }),
          () => assert.ok(spentIn(per + lateMs) + permits > limit),
        );
      assert.ok(spentIn(per) <= limit);
    }
    assert.ok(grants.length > 20 && grants.length < 1500);
    const [{ stored }] = await collect(store.scan('rate.'));
    assert.ok(stored.body.length < 2000, `${stored.body.length} bytes`);
  });
}

test('a thousand calls cost one write, and a thousand waiters nothing while they wait', async (t) => {
  const advance = fakeTime(t);
  const { a, store } = pair(t);
  const [reads, writes] = [t.mock.method(store, 'read').mock, t.mock.method(store, 'write').mock];
  pending(times(2000, () => a.rateLimiter('x', { limit: 1000, per: '1m' }).take()));
  await advance(59_000, 1000);
  assert.deepEqual([reads.callCount() <= 2, writes.callCount()], [true, 1]);
});

test('an idle record goes away', async (t) => {
  const advance = fakeTime(t);
  const { a, store } = pair(t);
  await a.rateLimiter('idle', { limit: 1, per: '1s' }).take();
  await advance(1001);
  await a.rateLimiter('busy', { limit: 1, per: '1s' }).take();
  assert.deepEqual(
    (await collect(store.scan('rate.'))).map(({ key }) => key.split('.')[1]),
    ['busy'],
  );
});

test('a grant whose reply is lost is spent once', async (t) => {
  const { a, store } = pair(t);
  const write = store.write.bind(store);
  t.mock.method(store, 'write').mock.mockImplementationOnce(async (...args) => {
    await write(...args);
    throw transientError('the reply was lost');
  });
  const limiter = a.rateLimiter('x', { limit: 2, per: '1m' });
  await limiter.take(NOW);
  await limiter.take(NOW);
  await fails('TIMEOUT', limiter.take(NOW));
});

test('an outage is UNAVAILABLE to a try, and is outlasted by a wait', async (t) => {
  const { a, store } = pair(t);
  const { mock } = t.mock.method(store, 'read', () => Promise.reject(transientError('it is down')));
  const limiter = a.rateLimiter('x', { limit: 1, per: '1m' });
  const waiter = limiter.take();
  await fails('UNAVAILABLE', limiter.take(NOW));
  mock.restore();
  await waiter;
});

test('a changed rate applies at once, and forgets nothing', async (t) => {
  const advance = fakeTime(t);
  const { a, b } = pair(t);
  await a.rateLimiter('x', { limit: 1, per: '1m' }).take();
  await b.rateLimiter('x', { limit: 2, per: '1s' }).take(NOW);
  await advance(2000);
  const { retryAfter } = await fails('TIMEOUT', a.rateLimiter('x', { limit: 1, per: '1m' }).take(NOW));
  assert.equal(retryAfter, 58_000);
});

test('bad arguments are INVALID', async (t) => {
  const { a } = pair(t);
  for (const rate of [
    undefined,
    { limit: 0, per: 1 },
    { limit: 1 },
    { limit: 1, per: 0 },
    { limit: 1, per: '30' },
  ]) {
    await fails('INVALID', () => a.rateLimiter('x', rate));
  }
  for (const options of [{ permits: 0 }, { permits: 3 }, { permit: 1 }, { timeout: -1 }]) {
    await fails('INVALID', a.rateLimiter('x', { limit: 2, per: 1 }).take(options));
  }
});

test('tryTake tells each caller what is left after it, and peek takes nothing', async (t) => {
  const advance = fakeTime(t);
  const limiter = pair(t).a.rateLimiter('x', { limit: 3, per: '10s' });
  assert.deepEqual(await limiter.peek(), { remaining: 3, resetMs: 0 });
  await limiter.take();
  await advance(4000);
  assert.deepEqual(await limiter.peek(), { remaining: 2, resetMs: 6000 });
  assert.deepEqual(await times(3, () => limiter.tryTake()), [
    { ok: true, remaining: 1, resetMs: 10_000 },
    { ok: true, remaining: 0, resetMs: 10_000 },
    { ok: false, remaining: 0, resetMs: 10_000, retryAfter: 6000 },
  ]);
  await fails('INVALID', limiter.tryTake({ permits: 4 }));
});

test('the longest pause holds, and permits that were spent stay spent', async (t) => {
  const advance = fakeTime(t);
  const { a, b } = pair(t);
  const [ours, theirs] = [a, b].map((locks) => locks.rateLimiter('x', { limit: 3, per: '1m' }));
  await ours.take();
  await Promise.all([ours.pause('2s'), theirs.pause('5s'), ours.pause('1s'), ours.pause(0)]);
  assert.deepEqual(await theirs.tryTake(), { ok: false, remaining: 0, resetMs: 60_000, retryAfter: 5000 });
  const waiter = pending(theirs.take());
  await advance(4999);
  assert.equal(waiter.settled, false);
  await advance(1);
  await waiter.result;
  assert.equal((await ours.peek()).remaining, 1);
  for (const length of [-1, '5', Infinity, undefined]) await fails('INVALID', ours.pause(length));
});

test("a reset lets this process's waiters in at once", async (t) => {
  const limiter = pair(t).a.rateLimiter('x', { limit: 1, per: '1h' });
  await limiter.take();
  const waiter = limiter.take();
  await settle();
  await limiter.reset();
  await waiter;
  assert.equal((await limiter.peek()).remaining, 0);
});

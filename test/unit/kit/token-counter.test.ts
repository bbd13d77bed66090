import assert from 'node:assert/strict';
import { test } from 'node:test';
import { incrementRecord, tokenCounter } from '../../../src/kit/token-counter.ts';
import { deferred, settle, track, VirtualTime } from '../../support/virtual-time.ts';

/** One record behind conditional writes. */
function record(body?: string) {
  let stored = body && { body, version: '0', writtenAt: 0 };
  return {
    body: () => stored.body,
    read: async () => ({ stored, now: 0 }),
    async write(_: string, version: string | undefined, change: { body: string }) {
      if (stored?.version !== version) return { applied: false };
      stored = { body: change.body, version: `${version}+`, writtenAt: 0 };
      return { applied: true };
    },
  };
}

test('callers share a request, but never one that was sent before they asked', async () => {
  const amounts: number[] = [];
  const answers = [deferred<number>(), deferred<number>()];
  const next = tokenCounter((amount) => answers[amounts.push(amount) - 1].promise);
  const early = Promise.all([next(), next()]);
  await settle();
  const late = Promise.all([next(), next(), next()]);
  await settle();
  assert.deepEqual(amounts, [2]);
  answers[0].resolve(2);
  answers[1].resolve(103);
  assert.deepEqual(
    [await early, await late, amounts],
    [
      [1, 2],
      [101, 102, 103],
      [2, 3],
    ],
  );
});

test('a sum that is not a safe integer is an error, and the next draw is unaffected', async () => {
  const sums = [Number.NaN, 2 ** 53, '7', 8];
  const next = tokenCounter(async () => sums.shift() as number);
  for (let round = 0; round < 3; round++) await assert.rejects(next(), /not a safe integer/);
  assert.equal(await next(), 8);
});

test('processes that race on one record draw distinct ranges', async () => {
  const time = new VirtualTime();
  const store = record();
  const sums = track(Promise.all([1, 2, 3, 4].map(() => incrementRecord(store, 'fence', time.clock)(10))));
  await time.advance(10_000);
  assert.deepEqual(sums.value.sort(), [10, 20, 30, 40]);
  assert.equal(store.body(), '{"v":1,"lastToken":40}');
});

test('endless conflicts are a transient error', async () => {
  const time = new VirtualTime();
  const store = { ...record(), write: async () => ({ applied: false }) };
  const sum = track(incrementRecord(store, 'fence', time.clock)(1));
  await time.advance(600_000);
  assert.equal(sum.error.transient, true);
});

test('a damaged counter is refused, and never restarted from zero', async () => {
  for (const body of ['not json', '{"v":1}', '{"v":1,"lastToken":"9"}', '{"v":2,"lastToken":9}']) {
    const store = record(body);
    await assert.rejects(incrementRecord(store, 'fence', new VirtualTime().clock)(1), { name: 'LockError' });
    assert.equal(store.body(), body);
  }
});

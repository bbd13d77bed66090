import assert from 'node:assert/strict';
import { test } from 'node:test';
import { canTake, fails } from '../../../src/testing/rig/expect.ts';
import { fakeTime, pair } from './support.ts';

// What a release stored must open in every later one, so these vectors never change.
const VECTORS = {
  cooldown: {
    key: 'once.job.7c85a92c8dd252956bbdd4cb378cc9ca',
    body: '{"v":1,"id":"ID","keep":1000}',
    use: (locks) => canTake(locks.mutex('job'), { cooldown: '1s' }),
    check: async (locks) => assert.equal(await canTake(locks.mutex('job'), { cooldown: '1s' }), false),
  },
  'result of once': {
    key: 'done.job.b64d382fa6f8902e6159051710eaa4e7',
    body: '{"v":1,"id":"ID","keep":1000,"value":[7]}',
    use: (locks) => locks.once('job', { keep: '1s' }).run(() => [7]),
    check: async (locks) =>
      assert.deepEqual(await locks.once('job', { keep: 1 }).peek(), { value: [7], expires: new Date(1000) }),
  },
  'rate limiter': {
    key: 'rate.job.2e00679d0f83f9bdeaf0b319286b05e5',
    body: '{"v":1,"id":"ID","spent":[[1000,1]],"latest":[1000,2]}',
    async use(locks) {
      for (const permits of [1, 2]) await locks.rateLimiter('job', { limit: 3, per: '1s' }).take({ permits });
    },
    async check(locks) {
      const refused = locks.rateLimiter('job', { limit: 3, per: '1s' }).take({ timeout: 0 });
      assert.equal((await fails('TIMEOUT', refused)).retryAfter, 1000);
    },
  },
  'guarded value': {
    key: 'value.job.eb8cf8267a6550645993952f5b5726c2',
    body: '{"v":1,"id":"ID","value":{"done":7}}',
    use: (locks) => locks.guarded('job').update(() => ({ done: 7 })),
    check: async (locks) =>
      assert.deepEqual(await locks.guarded('job').read(), { value: { done: 7 }, version: 'ID' }),
  },
};

for (const [recipe, { key, body, use, check }] of Object.entries(VECTORS)) {
  test(`a ${recipe} is written as its vector`, async (t) => {
    fakeTime(t);
    const { a, store } = pair(t);
    await use(a);
    assert.equal((await store.read(key)).stored?.body.replace(/[\da-f-]{36}/, 'ID'), body);
  });

  test(`a ${recipe} is read from its vector`, async (t) => {
    fakeTime(t);
    const { a, store } = pair(t);
    await store.write(key, undefined, { body });
    await check(a);
  });

  test(`a ${recipe} that is corrupt, foreign or newer is INVALID, and is left alone`, async (t) => {
    for (const [bad, complaint] of [
      ['{', /corrupt/],
      ['{"v":1}', /corrupt/],
      ['{"v":2}', /upgrade/],
    ] as const) {
      const { a, store } = pair(t);
      await store.write(key, undefined, { body: bad });
      const { message } = await fails('INVALID', use(a));
      assert.ok(message.includes(key) && complaint.test(message), message);
      assert.equal((await store.read(key)).stored?.body, bad);
    }
  });
}

test("release 1's cooldown, which has no length, is obeyed and can be reset", async (t) => {
  const { a, store } = pair(t);
  await store.write(VECTORS.cooldown.key, undefined, { body: '{"v":1,"id":"ID"}' });
  assert.equal(await canTake(a.mutex('job'), { cooldown: '1h' }), false);
  assert.equal(await a.cooldown('job').until(), null);
  await a.cooldown('job').reset();
  assert.equal(await canTake(a.mutex('job'), { cooldown: '1h' }), true);
});

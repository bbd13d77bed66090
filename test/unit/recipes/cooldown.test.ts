import assert from 'node:assert/strict';
import { test } from 'node:test';
import { fails, rejectsWith } from '../../../src/testing/rig/expect.ts';
import { fakeTime, pair } from './support.ts';

const work = () => assert.fail('the work began');

/** A client on which `interfere` runs while the start is being recorded. */
function interrupted(t, interfere) {
  const { a, b, store } = pair(t);
  const write = store.write.bind(store);
  store.write = async (key, ...rest) => {
    if (key.startsWith('once.')) await interfere(b);
    return write(key, ...rest);
  };
  return a;
}

test('work does not begin if the lock was lost while its start was recorded', async (t) => {
  const locks = interrupted(t, (other) => other.forceRelease('x'));
  await fails('LOST', locks.mutex('x').tryRun(work, { cooldown: '1h' }));
});

test('nor if its caller aborted meanwhile', async (t) => {
  const stop = new AbortController();
  const locks = interrupted(t, () => stop.abort('stop'));
  await rejectsWith('stop', locks.mutex('x').tryRun(work, { cooldown: '1h', signal: stop.signal }));
});

test("until and reset cover a name's lock and its semaphore", async (t) => {
  const advance = fakeTime(t);
  const { a, b } = pair(t);
  const semaphore = a.semaphore('x', { limit: 2 });
  await a.mutex('x').tryRun(() => {}, { cooldown: '1s' });
  assert.deepEqual(await b.cooldown('x').until(), new Date(1000));
  await advance(1000);
  assert.equal(await b.cooldown('x').until(), null);
  await semaphore.tryRun(() => {}, { cooldown: '5s' });
  assert.deepEqual(await b.cooldown('x').until(), new Date(6000));
  await b.cooldown('x').reset();
  assert.equal((await semaphore.tryRun(() => {}, { cooldown: '5s' })).ran, true);
});

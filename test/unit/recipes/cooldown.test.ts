import assert from 'node:assert/strict';
import { test } from 'node:test';
import { fails, rejectsWith } from '../../../src/testing/rig/expect.ts';
import { pair } from './support.ts';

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

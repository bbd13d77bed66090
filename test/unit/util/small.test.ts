import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { Fifo } from '../../../src/util/fifo.ts';
import { lazy } from '../../../src/util/lazy.ts';
import { KeyedListeners } from '../../../src/util/listeners.ts';
import { serial } from '../../../src/util/serial.ts';
import { deferred, settle, track } from '../../support/virtual-time.ts';

describe('serial', () => {
  test('runs one task at a time, in order, whether or not they fail', async () => {
    const inTurn = serial();
    const gate = deferred();
    const first = track(inTurn(() => gate.promise));
    const second = track(inTurn(() => assert.fail('thrown at once')));
    const third = track(inTurn(async () => second.state));
    await settle();
    assert.deepEqual([second.state, third.state], ['pending', 'pending']);
    gate.reject(new Error('first'));
    await settle();
    assert.deepEqual([first.error.message, third.value], ['first', 'rejected']);
  });
});

describe('lazy', () => {
  test('shares one attempt, repeats a failed one, and keeps a success', async () => {
    let attempts = 0;
    const get = lazy(async () => (++attempts === 1 ? assert.fail('down') : attempts));
    assert.equal(attempts, 0);
    await Promise.all([get(), get()].map((each) => assert.rejects(each, /down/)));
    assert.deepEqual([...(await Promise.all([get(), get()])), await get()], [2, 2, 2]);
  });
});

describe('Fifo', () => {
  test('keeps its order and length while it grows, compacts and empties', () => {
    const queue = new Fifo<number>();
    let pushed = 0;
    let shifted = 0;
    for (const [pushes, shifts] of [
      [3000, 1600],
      [10, 1410],
      [5000, 5000],
    ]) {
      for (let count = 0; count < pushes; count++) queue.push(pushed++);
      for (let count = 0; count < shifts; count++) assert.equal(queue.shift(), shifted++);
      assert.equal(queue.length, pushed - shifted);
    }
    assert.deepEqual([queue.shift(), queue.length], [undefined, 0]);
  });
});

describe('KeyedListeners', () => {
  test('notifies by key, and forgets a key with its last listener', () => {
    const listeners = new KeyedListeners();
    const calls: string[] = [];
    const cancels = ['a', 'a', 'b'].map((key, index) => listeners.add(key, () => calls.push(key + index)));
    listeners.notify('a');
    listeners.notify('nobody');
    cancels[0]();
    listeners.notifyAll();
    assert.deepEqual(calls, ['a0', 'a1', 'a1', 'b2']);
    cancels[1]();
    assert.deepEqual([listeners.has('a'), listeners.has('b')], [false, true]);
  });

  test('a listener that adds itself again is called once for each notification', () => {
    const listeners = new KeyedListeners();
    let calls = 0;
    const listen = () => {
      const cancel = listeners.add('a', () => {
        calls++;
        cancel();
        listen();
      });
    };
    listen();
    listeners.notify('a');
    listeners.notifyAll();
    assert.equal(calls, 2);
  });

  test('each registration of one function has its own cancel', () => {
    const listeners = new KeyedListeners();
    let calls = 0;
    const listener = () => calls++;
    const cancelFirst = listeners.add('a', listener);
    listeners.add('a', listener);
    cancelFirst();
    cancelFirst();
    listeners.notify('a');
    assert.equal(calls, 1);
  });
});

import assert from 'node:assert/strict';
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { createRequire } from 'node:module';
import { test } from 'node:test';
import { connect, type LockEvent } from '../../src/index.ts';

function listen(t, subscriber) {
  subscribe('holdfast', subscriber);
  t.after(() => unsubscribe('holdfast', subscriber));
}

test('the diagnostics channel hears what onEvent hears', async (t) => {
  const heard: LockEvent[] = [];
  const published: LockEvent[] = [];
  const locks = await connect('memory:', { onEvent: (event) => heard.push(event) });
  listen(t, (event) => published.push(event));
  await locks.mutex('x').run(() => locks.mutex('x').tryAcquire({ timeout: 20 }));
  await locks.close();
  assert.deepEqual(
    heard.map(({ type }) => type),
    ['acquired', 'waiting', 'timed-out', 'released'],
  );
  assert.deepEqual(published, heard);
});

test('acquisitions of two copies of holdfast have different ids', async (t) => {
  const ids: number[] = [];
  listen(t, ({ type, id }) => type === 'acquired' && ids.push(id));
  const other = createRequire(new URL('../../package.json', import.meta.url))('holdfast');
  assert.notEqual(other.connect, connect);
  for (const open of [connect, other.connect, connect]) {
    const locks = await open('memory:');
    await locks.mutex('x').run(() => {});
    await locks.close();
  }
  assert.deepEqual(ids, [ids[0], ids[0] + 1, ids[0] + 2]);
});

test('a subscriber needs no onEvent, and may come in the middle of a hold', async (t) => {
  const types: string[] = [];
  const locks = await connect('memory:');
  await locks.mutex('x').run(() => listen(t, ({ type }) => types.push(type)));
  await locks.close();
  assert.deepEqual(types, ['released']);
});

test('listeners that throw harm neither the lock nor each other', async (t) => {
  // Node hands a subscriber's error to the process, as an uncaught exception.
  const uncaught: string[] = [];
  process.setUncaughtExceptionCaptureCallback(({ message }) => uncaught.push(message));
  t.after(() => process.setUncaughtExceptionCaptureCallback(null));
  const heard: string[] = [];
  listen(t, ({ type }) => assert.fail(type));
  const locks = await connect('memory:', {
    onEvent: ({ type }) => heard.push(type) && assert.fail('onEvent'),
  });

  assert.equal(await locks.mutex('x').run((held) => held.isHeld()), true);
  assert.deepEqual((await locks.inspect('x')).holders, []);
  await locks.close();
  await new Promise(setImmediate);
  assert.deepEqual(heard, ['acquired', 'released']);
  assert.deepEqual(uncaught, heard);
});

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { transientError } from '../../../src/core/errors.ts';
import { collect, fails, isFree, pending, rejectsWith, times } from '../../../src/testing/rig/expect.ts';
import { deferred, pair } from './support.ts';

const increment = (count = 0) => count + 1;

/** Keeps the next write of a value on its way to the store until `deliver` is called. */
function delayWrite(t, store) {
  const [caught, delivery] = [deferred(), deferred()];
  const write = store.write.bind(store);
  t.mock.method(store, 'write', async (key, version, change) => {
    if (key.startsWith('value.') && change.keepMs === undefined) {
      caught.resolve();
      await delivery.promise;
    }
    return write(key, version, change);
  });
  return { caught: caught.promise, deliver: delivery.resolve };
}

const CHANGES = {
  write: (value) => value.update(() => 'late'),
  delete: (value) => value.delete(),
};
for (const [kind, change] of Object.entries(CHANGES)) {
  test(`a ${kind} that was on its way when the lock was lost spares the successor's value`, async (t) => {
    const { a, b, store } = pair(t);
    await b.guarded('x').update(() => 'old');
    const { caught, deliver } = delayWrite(t, store);
    const late = change(a.guarded('x'));
    await caught;
    await b.forceRelease('x');
    await b.guarded('x').update(() => 'successor');
    deliver();
    await fails('LOST', late);
    assert.equal((await b.guarded('x').read()).value, 'successor');
  });
}

test('a late first write does not bring back what the successor deleted', async (t) => {
  const { a, b, store } = pair(t);
  const { caught, deliver } = delayWrite(t, store);
  const late = a.guarded('x').update(() => 'late');
  await caught;
  await b.forceRelease('x');
  await b.guarded('x').update(() => 'successor');
  await b.guarded('x').delete();
  deliver();
  await fails('LOST', late);
  assert.deepEqual(await collect(store.scan('value.')), []);
});

test('a late write that lands under the successor is reported as done, and is not lost', async (t) => {
  const { a, b, store } = pair(t);
  const { caught, deliver } = delayWrite(t, store);
  const late = a.guarded<number>('x').update(increment);
  await caught;
  await b.forceRelease('x');
  const { value } = await b.guarded<number>('x').update(async (count) => {
    deliver();
    assert.equal((await late).value, 1);
    return increment(count);
  });
  assert.equal(value, 2);
});

test('a write whose reply is lost is applied once, or said to be in doubt', async (t) => {
  const { a, store } = pair(t);
  const count = a.guarded<number>('x');
  await count.update(increment);
  const held = await a.mutex('x').acquire();
  const write = store.write.bind(store);
  let meanwhile: (() => unknown) | undefined;
  t.mock.method(store, 'write', async (key, version, change) => {
    const result = await write(key, version, change);
    const interlude = key.startsWith('value.') && meanwhile;
    if (!interlude) return result;
    meanwhile = undefined;
    await interlude();
    throw transientError('the reply was lost');
  });
  meanwhile = () => {};
  assert.equal((await count.update(increment, { held })).value, 2);
  meanwhile = () => count.update(increment, { held });
  await fails('UNAVAILABLE', count.update(increment, { held }));
  assert.equal((await count.read()).value, 4);
});

test('updates under one hold may overlap', async (t) => {
  const { a } = pair(t);
  await a.mutex('x').run((held) => times(5, () => a.guarded<number>('x').update(increment, { held })));
  assert.equal((await a.guarded('x').read()).value, 5);
});

test('work that close() is waiting for can still save its progress', async (t) => {
  const { a, b } = pair(t);
  await a.mutex('x').run((held) => {
    pending(a.close());
    return a.guarded('x').update(() => 'saved', { held });
  });
  assert.equal((await b.guarded('x').read()).value, 'saved');
  await fails('CLOSED', a.guarded('x').read());
});

test('what is not JSON, or is too large, is INVALID and leaves the old value', async (t) => {
  const { a, b } = pair(t);
  const value = a.guarded('x');
  const largest = 'x'.repeat(256 * 1024 - 2);
  const before = await value.update(() => largest);
  const cycle = [];
  cycle.push(cycle);
  const flawed = [
    undefined,
    NaN,
    1n,
    () => {},
    Symbol(),
    cycle,
    [undefined],
    { a: new Map() },
    { a: Infinity },
  ];
  for (const bad of [...flawed, `${largest}x`, 'é'.repeat(128 * 1024)]) {
    await fails(
      'INVALID',
      value.update(() => bad),
    );
  }
  await rejectsWith(
    'failed',
    value.update(() => Promise.reject('failed')),
  );
  assert.deepEqual(await value.read(), before);
  await isFree(b.mutex('x'));
});

test('update gives the value as it will be read', async (t) => {
  const value = pair(t).a.guarded('x');
  for (const [given, stored] of [
    [null, null],
    [{ at: new Date(0), gone: undefined }, { at: '1970-01-01T00:00:00.000Z' }],
  ]) {
    const written = await value.update(() => given);
    assert.deepEqual([written.value, await value.read()], [stored, written]);
  }
});

test('only an exclusive hold on the same name and Locks will do', async (t) => {
  const { a, b } = pair(t);
  const update = (held) => fails('INVALID', a.guarded('x').update(assert.fail, { held }));
  for (const lock of [a.mutex('y'), a.lock('x', 'shared'), a.semaphore('x', { limit: 1 }), b.mutex('x')]) {
    await lock.run(update);
  }
  await update(await a.mutex('x').run((held) => held));
  await update({ name: 'x', mode: 'exclusive' });
});

test('the timeout and the signal apply, and nothing is stored after an abort', async (t) => {
  const { a, b } = pair(t);
  await b.mutex('x').run(() => fails('TIMEOUT', a.guarded('x').update(assert.fail, { timeout: 0 })));
  const stop = new AbortController();
  const abort = () => {
    stop.abort('enough');
    return 1;
  };
  await rejectsWith('enough', a.guarded('x').update(abort, { signal: stop.signal }));
  assert.deepEqual(await a.guarded('x').read(), { value: undefined, version: 'none' });
});

test('a small value that expands without limit is refused before it is expanded', async (t) => {
  let visits = 0;
  let value: unknown = { toJSON: () => ++visits };
  for (let depth = 0; depth < 40; depth++) value = [value, value];
  const update = pair(t)
    .a.guarded('x')
    .update(() => value);
  assert.match((await fails('INVALID', update)).message, /too large/);
  assert.ok(visits < 256 * 1024);
});

test('an unchanged value is not written, but one that was changed in place is', async (t) => {
  const value = pair(t).a.guarded<number[]>('x');
  const first = await value.update(() => [1]);
  assert.deepEqual(await value.update((old) => old), first);
  const second = await value.update((old) => Object.assign(old, [2]));
  assert.notEqual(second.version, first.version);
  assert.deepEqual(await value.read(), { value: [2], version: second.version });
});

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { connect } from '../../../src/index.ts';
import { fails, isFree, pending, rejectsWith, times } from '../../../src/testing/rig/expect.ts';
import { deferred, fakeTime, pair, settle } from './support.ts';

const HOUR = { keep: '1h' };
const never = () => assert.fail('the work ran');

/** Starts work that ends when the test says so. */
async function start(once) {
  const end = deferred<unknown>();
  const call = once.run(() => end.promise);
  await settle();
  return { call, end: end.resolve };
}

test('a result is kept for as long as its writer said', async (t) => {
  const advance = fakeTime(t);
  const { a, b } = pair(t);
  const token = a.once<{ ttl: number }>('x', { keep: ({ ttl }) => ttl });
  assert.deepEqual(await token.run(() => ({ ttl: 5000 })), { status: 'ran', value: { ttl: 5000 } });
  await advance(4999);
  assert.deepEqual(await b.once('x', HOUR).peek(), { value: { ttl: 5000 }, expires: new Date(5000) });
  assert.equal((await b.once('x', HOUR).tryRun(never)).status, 'done');
  await advance(1);
  assert.equal(await token.peek(), null);
  assert.equal((await token.run(() => ({ ttl: 0 }))).status, 'ran');
  assert.equal(await token.peek(), null);
});

test('undefined, null and empty text are results, and may be kept for ever', async (t) => {
  const { a, b } = pair(t);
  for (const value of [undefined, null, '', 0, false]) {
    const [ours, theirs] = [a, b].map((locks) => locks.once(`x${value}`, { keep: Infinity }));
    assert.deepEqual(await ours.run(() => value), { status: 'ran', value });
    assert.deepEqual(await theirs.run(never), { status: 'done', value });
    assert.ok((await theirs.peek()).expires > new Date('9999-01-01'));
  }
});

test('callers of one process share one wait, and then one read', async (t) => {
  const { a, b, store } = pair(t);
  const { call, end } = await start(b.once('x', HOUR));
  const read = t.mock.method(store, 'read');
  const write = t.mock.method(store, 'write');
  const callers = times(600, () => a.once<number[]>('x', HOUR).run(never));
  await settle();
  end([1]);
  await call;
  const results = await callers;
  assert.deepEqual(results[599], { status: 'done', value: [1] });
  assert.notEqual(results[598].value, results[599].value);
  const readsOfResult = () => read.mock.calls.filter((one) => one.arguments[0].startsWith('done.')).length;
  assert.equal(readsOfResult(), 2);
  const writes = write.mock.callCount();
  assert.ok(writes <= 4, `${writes} writes`);

  await times(600, () => a.once('x', HOUR).run(never));
  assert.deepEqual([readsOfResult(), write.mock.callCount()], [3, writes]);
});

test('after a failure the next caller runs its own work', async (t) => {
  const once = pair(t).a.once('x', HOUR);
  const outcomes = await Promise.allSettled([
    once.run(() => Promise.reject('first')),
    once.run(() => 2),
    once.run(never),
  ]);
  assert.deepEqual(
    outcomes.map((one) => (one.status === 'fulfilled' ? one.value : one.reason)),
    ['first', { status: 'ran', value: 2 }, { status: 'done', value: 2 }],
  );
});

test('each waiter has its own timeout and signal', async (t) => {
  const advance = fakeTime(t);
  const { a, b } = pair(t);
  const { end } = await start(b.once('x', HOUR));
  const once = a.once('x', HOUR);
  const stop = new AbortController();
  const first = rejectsWith('stop', once.run(never, { signal: stop.signal }));
  const second = fails('TIMEOUT', once.run(never, { timeout: '2s' }));
  const third = fails('TIMEOUT', once.run(never, { timeout: '1s' }));
  const last = pending(once.run(never));
  for (const locks of [a, b]) assert.deepEqual(await locks.once('x', HOUR).tryRun(never), { status: 'busy' });
  stop.abort('stop');
  await first;
  await advance(2000, 500);
  assert.match((await second).message, /after 2s/);
  await third;
  assert.equal(last.settled, false);
  end(7);
  assert.deepEqual(await last.result, { status: 'done', value: 7 });
});

test('close rejects every waiter', async (t) => {
  const { a, b } = pair(t);
  const { end } = await start(b.once('x', HOUR));
  const waiters = times(3, () => fails('CLOSED', a.once('x', HOUR).run(never)));
  await settle();
  await a.close();
  await waiters;
  end(1);
});

test("a holder that lost the lock gets LOST, and leaves its successor's result", async (t) => {
  const { a, b } = pair(t);
  const { call, end } = await start(a.once('x', HOUR));
  await b.forceRelease('x');
  await b.once('x', HOUR).run(() => 'new');
  end('old');
  assert.equal((await fails('LOST', call)).result, 'old');
  assert.equal((await a.once('x', HOUR).peek()).value, 'new');
});

test('a result is stored although the expired one was removed meanwhile', async (t) => {
  const advance = fakeTime(t);
  const once = pair(t).a.once('x', { keep: 10 });
  await once.run(() => 1);
  await advance(10);
  const { call, end } = await start(once);
  await once.reset();
  end(2);
  await call;
  assert.equal((await once.peek()).value, 2);
});

test('a bad result or keep names the cause, and leaves nothing locked or stored', async (t) => {
  const { a, b } = pair(t);
  const cases = [
    [1n, '1h', /the result is not JSON: found BigInt/],
    [{ at: new Map() }, '1h', /found Map at "at"/],
    ['x'.repeat(300_000), '1h', /the result is too large/],
    [1, () => -1, /keep must be a duration/],
  ] as const;
  for (const [value, keep, message] of cases) {
    const error = await fails(
      'INVALID',
      a.once('x', { keep }).run(() => value),
    );
    assert.match(error.message, message);
    assert.equal(await b.once('x', HOUR).peek(), null);
    await isFree(b.mutex('x'));
  }
  for (const options of [undefined, { keep: 'soon' }, { kep: 1 }]) {
    assert.throws(() => a.once('x', options as never), { code: 'INVALID' });
  }
});

test('deadlock detection sees work that waits for itself', async () => {
  await using locks = await connect('memory:', { detectDeadlocks: true });
  const once = locks.once('x', HOUR);
  await fails(
    'DEADLOCK',
    once.run(() => once.run(never)),
  );
});

test('work that is under way when a drain begins still stores its result', async (t) => {
  const { a, b } = pair(t);
  const { call, end } = await start(a.once('x', HOUR));
  const closed = a.close({ drain: '1m' });
  await fails('CLOSED', a.once('x', HOUR).run(never));
  end(1);
  await Promise.all([call, closed]);
  assert.equal((await b.once('x', HOUR).peek()).value, 1);
});

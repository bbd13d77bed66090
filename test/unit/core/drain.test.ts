import assert from 'node:assert/strict';
import { test } from 'node:test';
import { fails, isBusy, isFree, pending } from '../../../src/testing/rig/expect.ts';
import { deferred, fakeTime, pair, settle } from '../recipes/support.ts';

test('a drain rejects waiters, lets holders finish undisturbed, and ends with the last of them', async (t) => {
  const { a, b } = pair(t);
  const done = deferred();
  const work = a.mutex('x').run(async (held) => {
    await done.promise;
    const { value = 0 } = await a.guarded<number>('x').read();
    await a.guarded('x').update(() => value + 1, { held });
    await fails('CLOSED', a.mutex('y').run(assert.fail));
    return held.signal.aborted;
  });
  const handle = await a.readWrite('h').upgradeable.acquire();
  const waiter = a.mutex('x').acquire();
  const closed = pending(a.close({ drain: Infinity }));
  await fails('CLOSED', waiter);
  done.resolve();
  assert.equal(await work, false);
  await handle.convert('exclusive');
  await settle();
  assert.equal(closed.settled, false);
  await handle.release();
  await closed.result;
  await fails('CLOSED', a.guarded('x').read());
  assert.equal((await b.guarded('x').read()).value, 1);
});

test('a re-entrant holder keeps its waits, and takes further locks', async (t) => {
  const { a, b } = pair(t);
  const theirs = await b.mutex('y').acquire();
  const work = a
    .mutex('x', { reentrant: true })
    .run(() => a.mutex('y').run(() => a.guarded('z').update(() => 1)));
  await settle();
  const closed = a.close({ drain: '1m' });
  await fails('CLOSED', a.mutex('other').run(assert.fail));
  await theirs.release();
  assert.equal((await work).value, 1);
  await closed;
});

test('once the drain has passed, signals abort and handles are released', async (t) => {
  const advance = fakeTime(t);
  const { a, b } = pair(t);
  await b.mutex('y').acquire();
  const held = await a.mutex('h').acquire();
  const work = fails(
    'CLOSED',
    a.mutex('x', { reentrant: true }).run(() => a.mutex('y').acquire()),
  );
  await settle();
  const closed = a.close({ drain: '30s' });
  await advance(29_900, 100);
  assert.equal(held.signal.aborted, false);
  await isBusy(b.mutex('h'));
  await advance(100);
  await Promise.all([work, closed]);
  assert.equal(held.signal.reason.code, 'CLOSED');
  await isFree(b.all([b.mutex('h'), b.mutex('x')]));
});

test('a bad drain is INVALID, and closes nothing', async (t) => {
  const { a } = pair(t);
  await fails('INVALID', a.close({ drain: 'soon' }));
  await isFree(a.mutex('x'));
});

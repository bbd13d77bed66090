import assert from 'node:assert/strict';
import { test } from 'node:test';
import { fails, isBusy, isFree } from '../../../src/testing/rig/expect.ts';
import { pair, settle } from '../recipes/support.ts';

test('methods survive destructuring, and can still be replaced', async (t) => {
  const { mutex, all, guarded, election, inspect, close } = pair(t).a;
  const { run, acquire } = mutex('a');
  assert.ok(await run(async ({ fence, renew, isHeld }) => (await renew().then(fence)) > 0 && isHeld()));
  const { convert, release } = await acquire();
  await convert('shared');
  assert.equal(await release(), true);
  const group = await all([mutex('a')]).acquire();
  assert.deepEqual([group.isHeld.call(undefined), await group.release.call(undefined)], [true, true]);
  assert.deepEqual((await inspect('a')).holders, []);
  const { update, read } = guarded('a');
  assert.deepEqual(await update(() => 1), await read());
  assert.equal(await election('a').leader.call(undefined), null);

  const lock = mutex('b');
  const spy = t.mock.method(lock, 'acquire');
  const held = await lock.acquire();
  held.fence = async () => -1;
  assert.deepEqual([spy.mock.callCount(), await held.fence()], [1, -1]);
  await close();
});

test("a hold's methods can be spied on, in a group and in a nested call too", async (t) => {
  const { a } = pair(t);
  const expectSpies = async (held, methods) => {
    const spies = methods.map((method) => t.mock.method(held, method));
    assert.equal(held.isHeld(), true);
    assert.equal(await held.release(), true);
    assert.deepEqual([spies[0].mock.callCount() > 0, spies[1].mock.callCount()], [true, 1]);
  };
  const methods = ['isHeld', 'release', 'fence', 'renew', 'setNote', 'convert', 'detach'];
  const lock = a.mutex('a', { reentrant: true });
  await expectSpies(await lock.acquire(), methods);
  await expectSpies(await a.all([lock]).acquire(), methods.slice(0, 2));
  await lock.run(() => lock.run((nested) => expectSpies(nested, methods)));
});

test('a group takes a name once, in the strongest mode given, and an empty group just runs', async (t) => {
  const { a, b } = pair(t);
  const { read, write } = a.readWrite('x');
  const work = async ({ holds }) => {
    assert.deepEqual([holds.length, new Set(holds).size, holds[0].mode], [3, 1, 'exclusive']);
    await isBusy(b.readWrite('x').read);
  };
  assert.equal((await a.all([read, a.all([write, read])]).tryRun(work, { cooldown: '1m' })).ran, true);
  await isFree(b.mutex('x'));
  await fails('INVALID', () => a.all([a.semaphore('x', { limit: 1 }), a.semaphore('x', { limit: 2 })]));
  assert.deepEqual(await a.all([]).run(({ holds }) => holds), []);
  await a.close();
  await fails('CLOSED', a.all([]).run(assert.fail));
});

test('errors name the lock and its holder, and a loss has the result of finished work', async (t) => {
  const { a, b } = pair(t);
  await b.mutex('x').acquire({ owner: 'worker-7' });
  const { lockName, holder, message } = await fails('TIMEOUT', a.mutex('x').acquire({ timeout: 1 }));
  assert.deepEqual([lockName, holder], ['x', 'worker-7']);
  assert.match(message, /held by worker-7$/);
  const work = async () =>
    b
      .forceRelease('y')
      .then(settle)
      .then(() => 'receipt');
  for (const call of ['run', 'tryRun'] as const) {
    const loss = await fails('LOST', a.mutex('y')[call](work));
    assert.deepEqual(
      [loss.lockName, loss.result, Object.keys(loss).includes('result')],
      ['y', 'receipt', false],
    );
  }
});

import assert from 'node:assert/strict';
import { canTake, isFree, PATIENCE_MS, rejectsWith, times, until } from '../rig/expect.ts';
import type { Topic } from '../rig/topic.ts';

const LONG = { cooldown: '10m' };

/** Work runs once within its cooldown, however many replicas try it. */
export const cooldown: Topic = (it) => {
  it('replicas that fire one after another run a quick job once', ['store', 'basic'], async ({ a, b }) => {
    assert.deepEqual(await a.mutex('x').tryRun(() => 7, LONG), { ran: true, value: 7 });
    for (const locks of [b, a]) {
      assert.deepEqual(await locks.mutex('x').tryRun(assert.ifError, LONG), { ran: false });
    }
    await isFree(b.mutex('x'));
    await isFree(b.mutex('y'), LONG);
  });

  it('a failed start counts, until it is reset', ['store'], async ({ a, b }) => {
    await rejectsWith(
      'failed',
      a.mutex('x').tryRun(() => Promise.reject('failed'), LONG),
    );
    assert.equal(await canTake(b.mutex('x'), LONG), false);
    assert.ok(Number(await b.cooldown('x').until()) > Date.now() + 500_000);
    await b.cooldown('x').reset();
    assert.equal(await a.cooldown('x').until(), null);
    assert.equal((await a.mutex('x').tryRun(() => {}, { ...LONG, timeout: PATIENCE_MS })).ran, true);
  });

  it('it ends, however many were skipped', ['store', 'timed'], async ({ a, b }) => {
    const startedAt = performance.now();
    await isFree(a.mutex('x'), { cooldown: 600 });
    await until('it runs again', () => canTake(b.mutex('x'), { cooldown: 600 }));
    assert.ok(performance.now() - startedAt >= 595, 'it ended early');
  });

  it('of those who hold permits together, one runs', ['store', 'semaphore'], async ({ a, b }) => {
    const ran = await times(4, (n) => canTake((n % 2 ? a : b).semaphore('x', { limit: 4 }), LONG));
    assert.equal(ran.filter(Boolean).length, 1);
    await isFree(a.mutex('x'), LONG);
  });

  it('a group that is skipped starts no cooldown', ['store'], async ({ a, b }) => {
    await isFree(a.mutex('y'), LONG);
    assert.equal(await canTake(b.all([b.mutex('x'), b.mutex('y')]), LONG), false);
    await isFree(a.mutex('x'), LONG);
  });
};

import assert from 'node:assert/strict';
import { comesFree, fails, isBusy, isFree, Room, staysPending, times, until } from '../rig/expect.ts';
import type { Topic } from '../rig/topic.ts';

const THREE = { limit: 3 };

export const semaphores: Topic = (it) => {
  it('the last permit keeps others out until one comes back', ['semaphore', 'basic'], async (trial) => {
    const { a, b, queue } = trial;
    const first = await a.semaphore('x', THREE).acquire();
    await a.semaphore('x', THREE).acquire();
    await b.semaphore('x', THREE).acquire();
    await isBusy(a.semaphore('x', THREE));
    const waiter = await queue(() => b.semaphore('x', THREE).acquire());
    await first.release();
    await waiter.result;
    await isBusy(a.semaphore('x', THREE));
  });

  it('a crowd reaches the limit and never passes it', ['semaphore'], async ({ a, b, crowd }) => {
    const room = new Room();
    const untilFull = () => until('five are inside', () => room.peak >= 5);
    await times(crowd(60), (n) =>
      (n % 2 ? a : b).semaphore('x', { limit: 5 }).run(() => room.visit(untilFull)),
    );
    assert.equal(room.peak, 5);
  });

  it('several permits are taken together or not at all', ['semaphore'], async ({ a, b, queue }) => {
    const two = await a.semaphore('x', THREE).acquire({ permits: 2 });
    await isBusy(b.semaphore('x', THREE), { permits: 2 });
    await isFree(b.semaphore('x', THREE));
    await fails('TIMEOUT', b.semaphore('x', THREE).acquire({ permits: 2, timeout: 100 }));
    await comesFree(a.semaphore('x', THREE));
    const all = await queue(() => b.semaphore('x', THREE).acquire({ permits: 3 }));
    await staysPending(all);
    await two.release();
    await all.result;
    await isBusy(a.semaphore('x', THREE));
  });

  it('callers that each want most of the permits do not deadlock', ['semaphore'], async ({ a, b, crowd }) => {
    const room = new Room();
    await times(crowd(20), (n) =>
      (n % 2 ? a : b).semaphore('x', THREE).run(() => room.visit(undefined, 2), { permits: 2 }),
    );
    assert.equal(room.peak, 2);
  });

  it('the greatest limit costs no more than a small one', ['semaphore'], async ({ a, crowd }) => {
    const vast = a.semaphore('x'.repeat(1024), { limit: 2 ** 31 - 1 });
    const holds = await times(crowd(40), () => vast.acquire());
    assert.ok((await Promise.all(holds.map((held) => held.release()))).every(Boolean));
  });

  it('a bad limit or number of permits is INVALID', ['semaphore'], async ({ a }) => {
    for (const limit of [0, 1.5, 2 ** 31]) await fails('INVALID', () => a.semaphore('x', { limit }));
    for (const permits of [0, 1.5, 4]) await fails('INVALID', a.semaphore('x', THREE).acquire({ permits }));
    await a.semaphore('x', THREE).run((held) => fails('INVALID', held.convert('exclusive')));
  });

  it('resize puts a new limit in place of the one in use', ['semaphore'], async ({ a, b }) => {
    const first = await a.semaphore('x', { limit: 1 }).acquire();
    const two = b.semaphore('x', { limit: 2, resize: true });
    const second = await two.acquire();
    await isBusy(two);
    await isBusy(a.semaphore('x', { limit: 1, resize: true }));
    assert.deepEqual([await first.release(), await second.release()], [true, true]);
  });

  it(
    'a different limit is INVALID while the semaphore is in use',
    ['semaphore', 'leases'],
    async ({ a, b }) => {
      const disagreeing = b.semaphore('x', { limit: 4 });
      const { message } = await a.semaphore('x', THREE).run(() => fails('INVALID', disagreeing.acquire()));
      assert.match(message, /limit/);
      await isFree(disagreeing);
    },
  );
};

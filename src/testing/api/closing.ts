import assert from 'node:assert/strict';
import {
  aborted,
  comesFree,
  fails,
  isBusy,
  isFree,
  type Pending,
  pending,
  sleep,
  staysPending,
} from '../rig/expect.ts';
import type { Topic } from '../rig/topic.ts';

/** `close()` ends everything, but never frees a lock under work that is still running. */
export const closing: Topic = (it, { expiryLagMs = 0 }) => {
  it('waiters are rejected, holds released and later calls refused', ['basic'], async ({ a, b, queue }) => {
    const held = await a.mutex('held').acquire();
    const theirs = await b.mutex('awaited').acquire();
    const waiter = await queue(() => a.mutex('awaited').acquire());
    await Promise.all([a.close(), a.close()]);
    await fails('CLOSED', waiter.result);
    await fails('CLOSED', aborted(held.signal));
    await fails('CLOSED', a.mutex('other').tryAcquire());
    await isFree(b.mutex('held'));
    await theirs.release();
    await comesFree(b.mutex('awaited'));
  });

  it('running work is told, and awaited', [], async ({ a, b }) => {
    const closed = await a.mutex('x').run(async (held) => {
      const closed = pending(a.close());
      await fails('CLOSED', aborted(held.signal));
      await staysPending(closed);
      await isBusy(b.mutex('x'));
      return closed;
    });
    await closed.result;
    await isFree(b.mutex('x'));
  });

  it('work that outlasts the grace keeps its lock until it ends', ['timed'], async ({ a, b, lease }) => {
    const work = async (held: { isHeld(): boolean }): Promise<void> => {
      await a.close({ grace: 50 });
      await sleep(1.2 * lease + expiryLagMs);
      await isBusy(b.mutex('x'));
      assert.equal(held.isHeld(), true);
    };
    await a.mutex('x').run(work, { lease });
    await isFree(b.mutex('x'));
  });

  it('a drain refuses new callers, and leaves holders alone', [], async ({ a, b }) => {
    const held = await a.mutex('x').acquire();
    const closed = a.close({ drain: '1m' });
    await fails('CLOSED', a.mutex('y').tryAcquire());
    await held.renew();
    assert.deepEqual([held.signal.aborted, await held.release()], [false, true]);
    await closed;
    await isFree(b.mutex('x'));
  });

  it('await using closes', [], async ({ a, b }) => {
    {
      await using locks = a;
      await locks.mutex('x').acquire();
    }
    await isFree(b.mutex('x'));
  });

  it('an await using block is awaited, as running work is', [], async ({ a, b }) => {
    let closed: Pending<void>;
    {
      await using held = await a.mutex('x').acquire();
      await using group = await a.all([a.mutex('y')]).acquire();
      closed = pending(a.close());
      for (const { signal } of [held, group]) await fails('CLOSED', aborted(signal));
      await staysPending(closed);
      for (const name of ['x', 'y']) await isBusy(b.mutex(name));
    }
    await closed.result;
    await isFree(b.all([b.mutex('x'), b.mutex('y')]));
  });
};

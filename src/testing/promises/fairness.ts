import assert from 'node:assert/strict';
import type { Locks } from '../../locks.ts';
import { aMoment, canTake, comesFree, isBusy, sleep, staysPending, times, until } from '../rig/expect.ts';
import { shows, type Topic } from '../rig/topic.ts';

/**
 * Waiters are served in order, a waiting writer keeps new readers out, and dead waiters do not block the
 * queue.
 */
export const fairness: Topic = (it, subject) => {
  /** A waiter may be told "busy" a little before it is queued at the server. */
  const placed = (locks: Locks, count: number): Promise<void> =>
    shows(subject, 'waiters')
      ? until(`${count} are queued`, async () => (await locks.inspect('x')).waiters === count)
      : sleep(600);

  it("one process's waiters are served in order", ['basic'], async ({ a, b, crowd }) => {
    const held = await a.mutex('x').acquire();
    const served: number[] = [];
    const waiters = times(crowd(20), (n) => b.mutex('x').run(() => served.push(n)));
    await held.release();
    await waiters;
    assert.deepEqual(served, await times(crowd(20), (n) => n));
  });

  it(
    'clients are served in the order in which they queued',
    ['order', 'timed'],
    async ({ a, open, queue }) => {
      const clients = await times(4, () => open());
      const held = await a.mutex('x').acquire();
      const served: number[] = [];
      const waiters = [];
      for (const [n, locks] of clients.entries()) {
        waiters.push(await queue(() => locks.mutex('x').run(() => served.push(n))));
        await placed(a, n + 1);
      }
      await held.release();
      await Promise.all(waiters.map(({ result }) => result));
      assert.deepEqual(served, [0, 1, 2, 3]);
    },
  );

  it(
    'a holder that comes straight back goes behind a waiter',
    ['order', 'timed'],
    async ({ a, b, queue }) => {
      const held = await a.mutex('x').acquire();
      const served: string[] = [];
      const waiter = await queue(() => b.mutex('x').run(() => served.push('waiter')));
      await placed(a, 1);
      await Promise.all([held.release(), a.mutex('x').run(() => served.push('holder')), waiter.result]);
      assert.deepEqual(served, ['waiter', 'holder']);
    },
  );

  it(
    'a living waiter keeps its place for longer than its lease',
    ['order', 'leases', 'timed'],
    async (trial) => {
      const { a, b, lease, open, queue } = trial;
      const c = await open();
      const held = await a.mutex('x').acquire();
      const served: string[] = [];
      const first = await queue(() => b.mutex('x').run(() => served.push('first'), { lease }));
      await placed(a, 1);
      const second = await queue(() => c.mutex('x').run(() => served.push('second')));
      await sleep(2 * lease);
      await Promise.all([held.release(), first.result, second.result]);
      assert.deepEqual(served, ['first', 'second']);
    },
  );

  it('a waiting writer keeps new readers out', ['shared'], async ({ a, b, open, queue }) => {
    const c = await open();
    const reader = await a.readWrite('x').read.acquire();
    const writer = await queue(() => b.readWrite('x').write.acquire());
    await until('a new reader is refused', async () => !(await canTake(c.readWrite('x').read)));
    // Nor may one slip in on the connection that is already reading.
    await isBusy(a.readWrite('x').read);
    await reader.release();
    await writer.result;
  });

  it('a writer that gives up lets the readers behind it in', ['shared'], async ({ a, b, open, queue }) => {
    const c = await open();
    await a.readWrite('x').read.acquire();
    const stop = new AbortController();
    await queue(() => b.readWrite('x').write.acquire({ signal: stop.signal }));
    await until('a new reader is refused', async () => !(await canTake(c.readWrite('x').read)));
    const reader = await queue(() => comesFree(c.readWrite('x').read));
    stop.abort();
    await reader.result;
  });

  it('small requests do not pass a large one', ['semaphore', 'order', 'leases'], async (trial) => {
    const { a, b, queue } = trial;
    const held = await a.semaphore('x', { limit: 3 }).acquire();
    const large = await queue(() => b.semaphore('x', { limit: 3 }).acquire({ permits: 3 }));
    await placed(a, 1);
    const small = await queue(() => a.semaphore('x', { limit: 3 }).acquire());
    await held.release();
    const all = await large.result;
    await staysPending(small);
    await all.release();
    await small.result;
  });

  it('dead waiters cost one lease between them, not one each', ['relay', 'expiry'], async (trial) => {
    const { a, b, lease, open, relayed, queue } = trial;
    const { relay } = await relayed();
    const held = await a.mutex('x').acquire();
    for (const locks of await times(6, () => open({ lease }, relay.url))) {
      await queue(() => locks.mutex('x').acquire());
    }
    await aMoment();
    relay.silence();
    await held.release();
    await comesFree(b.mutex('x'), { timeout: 4 * lease + (subject.expiryLagMs ?? 0) });
  });

  it("one process's readers are granted in order, up to its writer", ['shared'], async ({ a, crowd }) => {
    const { read, write } = a.readWrite('x');
    const served: unknown[] = [];
    const readers = times(crowd(20), (n) => read.acquire().finally(() => served.push(n)));
    const rest = Promise.all([write.run(() => served.push('writer')), read.run(() => served.push('late'))]);
    await Promise.all((await readers).map((held) => held.release()));
    await rest;
    assert.deepEqual(served, [...(await times(crowd(20), (n) => n)), 'writer', 'late']);
  });

  it("one process's permits are granted in order", ['semaphore'], async ({ a, crowd }) => {
    const semaphore = a.semaphore('x', { limit: crowd(10) });
    const served: number[] = [];
    await times(crowd(20), (n) => semaphore.run(() => served.push(n)));
    assert.deepEqual(served, await times(crowd(20), (n) => n));
  });
};

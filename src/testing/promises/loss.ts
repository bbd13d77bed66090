import assert from 'node:assert/strict';
import {
  aborted,
  aMoment,
  comesFree,
  fails,
  isBusy,
  pending,
  sleep,
  staysPending,
  until,
} from '../rig/expect.ts';
import { force, has, type Topic } from '../rig/topic.ts';

/** A holder that is cut off knows before anyone else is granted, and one that is not keeps its lock. */
export const loss: Topic = (it, subject) => {
  it('a healthy holder outlasts its lease', ['timed'], async ({ a, b, lease, queue }) => {
    const held = await a.mutex('x').acquire({ lease });
    const waiter = await queue(() => b.mutex('x').acquire({ lease }));
    await sleep(2 * lease + (subject.expiryLagMs ?? 0));
    assert.equal(waiter.settled, false);
    assert.equal(await held.release(), true);
    assert.equal(held.signal.aborted, false);

    // The wait was longer than the lease, and none of it is charged to the grant.
    const next = await waiter.result;
    await next.renew();
    assert.equal(await next.release(), true);
  });

  it('cut off, it stops before the next starts', ['relay', 'expiry'], async ({ b, lease, relayed }) => {
    const { far, relay } = await relayed({ lease: 2 * lease, margin: lease / 2 });
    const held = await far.mutex('x').acquire();
    const { signal } = held;
    relay.silence();
    await b.mutex('x').run(async () => {
      assert.ok(Number(held.expires) <= Date.now() + 50, 'the server ended the lease early');
      // Both clients are in this process. If it was delayed, it may read the grant before it fires an overdue timer.
      await sleep(1);
      assert.equal(signal.aborted, true);
      assert.equal(held.isHeld(), false);
    });
    await fails('LOST', aborted(signal));

    // The loss is final, although the lock is free and the renewals now arrive.
    relay.restore();
    await fails('LOST', held.renew());
    assert.equal(await held.release(), false);
    await comesFree(b.mutex('x'));
  });

  it(
    'a silent session delays its other callers by a lease',
    ['relay', 'expiry', 'sessions'],
    async (trial) => {
      const { far, relay } = await trial.relayed({ lease: trial.lease });
      const held = await far.mutex('x').acquire();
      await relay.delayRequest();
      // The lost hold is not released, so nothing but the lease can end its connection.
      await comesFree(far.mutex('y'), { timeout: 4 * trial.lease });
      assert.equal(await held.release(), false);
    },
  );

  it('a grant that expired on its way is not handed over', ['relay', 'expiry'], async (trial) => {
    const { b, lease, relayed } = trial;
    const { far, relay } = await relayed({ lease });
    const granted = relay.delayReplies();
    const late = pending(far.mutex('x').acquire());
    await granted;
    // Otherwise its retries would go on refreshing the grant.
    relay.silence();
    await b.mutex('x').run(async () => {
      relay.restore();
      await staysPending(late);
    });
    assert.equal(await (await late.result).release(), true);
  });

  it('a waiter whose place lapsed is not granted, and queues again', ['relay', 'expiry'], async (trial) => {
    const { a, b, lease, relayed, queue } = trial;
    const { far, relay } = await relayed({ lease });
    const held = await a.mutex('x').acquire();
    const waiter = await queue(() => far.mutex('x').acquire());
    await aMoment();
    relay.silence();
    await held.release();
    await b.mutex('x').run(async () => {
      relay.restore();
      await staysPending(waiter);
    });
    assert.equal(await (await waiter.result).release(), true);
  });

  it('a broken connection ends its locks, and the next ones work', ['relay', 'sessions'], async (trial) => {
    const { far, relay } = await trial.relayed();
    const held = await far.mutex('x').acquire();
    relay.reset();
    await fails('LOST', aborted(held.signal));
    assert.equal(await held.release(), false);
    await comesFree(far.mutex('x'));
  });

  it('a renewal whose reply is lost costs nothing', ['relay', 'leases'], async ({ b, relayed }) => {
    const { far, relay } = await relayed({ lease: '12s' });
    const held = await far.mutex('x').acquire();
    await relay.dropReply();
    const before = Number(held.expires);
    await until('a renewal is confirmed', () => !held.isHeld() || Number(held.expires) > before + 500);
    await isBusy(b.mutex('x'));
    assert.equal(await held.release(), true);
  });

  for (const delay of ['delayRequest', 'delayReplies'] as const) {
    const what = delay === 'delayRequest' ? 'request' : 'reply';
    it(`a release that crosses a renewal's ${what} is no loss`, ['relay', 'expiry'], async (trial) => {
      const { far, relay } = await trial.relayed({ lease: '20s' });
      const held = await far.mutex('x').acquire();
      const caught = relay[delay]();
      pending(held.renew());
      await caught;
      const released = held.release();
      await aMoment();
      relay.restore();
      assert.equal(await released, true);
      await aMoment();
      assert.equal(held.signal.aborted, false);
      await comesFree(trial.b.mutex('x'), { timeout: '10s' });
    });
  }

  it('a renewal never revives a lock that has gone', ['force-release'], async ({ a, b }) => {
    const held = await a.mutex('x').acquire();
    await b.forceRelease('x', force(subject));
    await comesFree(b.mutex('x'));
    await fails('LOST', held.renew());
    assert.equal(held.isHeld(), false);
    await comesFree(b.mutex('x'));
  });

  it(
    'after a stall, the holder knows in the same tick',
    ['process', 'expiry'],
    async ({ a, lease, spawn }) => {
      const peer = await spawn();
      const seen = await peer.call('stall', 'x', { lease }, lease);
      assert.deepEqual(seen, { isHeld: false, aborted: true, outcome: 'LOST' });
      await comesFree(a.mutex('x'));
    },
  );

  it('a stall does not end a session lock that has no lease', ['process', 'sessions'], async (trial) => {
    const peer = await trial.spawn();
    const seen = await peer.call('stall', 'x', {}, trial.lease);
    assert.deepEqual(seen, { isHeld: true, aborted: false, outcome: 'returned' });
  });

  it('a suspended holder wakes to its loss, and can do no harm', ['process', 'expiry'], async (trial) => {
    const { a, b, lease, spawn } = trial;
    const peer = await spawn({ lease });
    await peer.call('acquire', 'x');
    peer.signal('SIGSTOP');
    const successor = await a.mutex('x').acquire();
    peer.signal('SIGCONT');
    assert.equal(await peer.call('isHeld', 'x'), false);
    if (has(subject, 'fence')) await fails('LOST', peer.call('fence', 'x'));
    assert.equal(await peer.call('release', 'x'), false);
    await isBusy(b.mutex('x'));
    assert.equal(await successor.release(), true);
  });
};

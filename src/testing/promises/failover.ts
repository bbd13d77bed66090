import assert from 'node:assert/strict';
import { aMoment, comesFree, isBusy, pending, staysPending } from '../rig/expect.ts';
import type { Topic } from '../rig/topic.ts';

/** While a server moves, it refuses connections. The client waits that out, and finds the server again by itself. */
export const failover: Topic = (it) => {
  it('a waiter outlasts a spell of refused connections', ['relay'], async ({ a, b, relayed, queue }) => {
    const { far, relay } = await relayed();
    const first = await a.mutex('x').acquire();
    const waiter = await queue(() => far.mutex('x').acquire());
    relay.refuse();
    await staysPending(waiter);
    await first.release();
    await staysPending(waiter);
    relay.restore();
    const held = await waiter.result;
    await isBusy(b.mutex('x'));
    assert.equal(await held.release(), true);
  });

  it('a client that was idle through such a spell connects again by itself', ['relay'], async (trial) => {
    const { far, relay } = await trial.relayed();
    relay.refuse();
    await aMoment();
    relay.restore();
    await comesFree(far.mutex('x'));
  });

  it('a client that starts during such a spell waits for the server', ['relay'], async (trial) => {
    const { relay } = await trial.relayed();
    const late = await trial.create({}, relay.url);
    relay.refuse();
    const waiter = pending(comesFree(late.mutex('x')));
    await staysPending(waiter);
    relay.restore();
    await waiter.result;
  });
};

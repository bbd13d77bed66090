import assert from 'node:assert/strict';
import { canTake, fails, isBusy, pending, sleep, staysPending, until } from '../rig/expect.ts';
import type { Topic } from '../rig/topic.ts';

const HOUR_MS = 3_600_000;

/** No client's wall clock decides who holds a lock. Without a server's clock, only a try relies on one. */
export const clocks: Topic = (it, { serverClock = true }) => {
  it('a wrong clock neither takes a live lock nor loses one', ['process'], async ({ a, b, spawn }) => {
    const peer = await spawn();
    await a.mutex('ours').acquire();
    await peer.call('skew', HOUR_MS);
    await fails('TIMEOUT', peer.call('acquire', 'ours', { timeout: 500 }));
    if (serverClock) assert.equal(await peer.call('canTake', 'ours'), false);

    await peer.call('skew', -HOUR_MS);
    await peer.call('acquire', 'theirs');
    await fails('TIMEOUT', b.mutex('theirs').acquire({ timeout: 500 }));
    if (serverClock) await isBusy(b.mutex('theirs'));
    assert.equal(await peer.call('release', 'theirs'), true);
  });

  it('callers that only ever try, once each, recover a dead lock', ['detach', 'expiry'], async (trial) => {
    const { a, lease, open } = trial;
    (await a.mutex('x').acquire({ lease })).detach();
    await sleep(lease);
    await until('a newcomer gets it', async () => {
      await using newcomer = await open();
      return await canTake(newcomer.mutex('x'));
    });
  });

  it('a step of the clock shortens no hold and no wait', ['process'], async ({ a, lease, spawn }) => {
    const peer = await spawn({ lease });
    const held = await a.mutex('awaited').acquire();
    await peer.call('acquire', 'held');
    const waiter = pending(peer.call('acquire', 'awaited', { timeout: '1m' }));
    for (const offsetMs of [HOUR_MS, -HOUR_MS]) {
      await peer.call('skew', offsetMs);
      await sleep(lease / 2);
      assert.equal(await peer.call('isHeld', 'held'), true);
    }
    await staysPending(waiter);
    assert.equal(await held.release(), true);
    await waiter.result;
    assert.equal(await peer.call('release', 'held'), true);
  });
};

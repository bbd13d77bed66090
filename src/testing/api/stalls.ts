import assert from 'node:assert/strict';
import { fails, isFree } from '../rig/expect.ts';
import type { Topic } from '../rig/topic.ts';

/** With `maxStall`, synchronous work that outlasts the lease keeps its lock. */
export const stalls: Topic = (it, { module, expires = true, renewsInThread = module === undefined }) => {
  it(
    'a session lock needs no thread, and one with a lease refuses maxStall',
    ['sessions'],
    async ({ open }) => {
      const locks = await open({ maxStall: '1m' });
      await isFree(locks.mutex('x'));
      if (expires) await fails('UNSUPPORTED', locks.mutex('y').acquire({ lease: '1m' }));
    },
  );

  if (!renewsInThread) return;

  it('maxStall keeps a lease through a blocked event loop', ['leases', 'process', 'basic'], async (trial) => {
    const peer = await trial.spawn({ maxStall: '1m' });
    // The thread takes over late, and so has less time for a renewal than a holder usually has.
    const lease = 2 * trial.lease;
    const seen = await peer.call('stall', 'x', { lease }, 1.5 * lease);
    assert.deepEqual(seen, { isHeld: true, aborted: false, outcome: 'returned' });
  });
};

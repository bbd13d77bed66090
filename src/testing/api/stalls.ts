import assert from 'node:assert/strict';
import type { Topic } from '../rig/topic.ts';

/** With `maxStall`, synchronous work that outlasts the lease keeps its lock. */
export const stalls: Topic = (it, { module, renewsInThread = module === undefined }) => {
  if (!renewsInThread) return;

  it('maxStall keeps a lease through a blocked event loop', ['leases', 'process', 'basic'], async (trial) => {
    const peer = await trial.spawn({ maxStall: '1m' });
    const seen = await peer.call('stall', 'x', { lease: trial.lease }, 1.5 * trial.lease);
    assert.deepEqual(seen, { isHeld: true, aborted: false, outcome: 'returned' });
  });
};

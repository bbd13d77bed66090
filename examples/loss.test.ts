// A unit test of what your code does when it loses its lock, with no server and no mock.
//   npx tsx loss.test.ts
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { connect, type Locks } from 'holdfast';

/** The code under test. It is given its `Locks`, so a test can give it one in memory. */
function bill(locks: Locks, invoices: number[], charge: (invoice: number) => Promise<void>): Promise<void> {
  return locks.mutex('billing').run(async ({ signal }) => {
    for (const invoice of invoices) {
      signal.throwIfAborted();
      await charge(invoice);
    }
  });
}

test('billing stops when its lock is lost', async () => {
  await using locks = await connect('memory:');
  const charged: number[] = [];

  const billing = bill(locks, [1, 2, 3], async (invoice) => {
    charged.push(invoice);
    if (invoice === 2) await locks.forceRelease('billing');
  });

  await assert.rejects(billing, { code: 'LOST' });
  assert.deepEqual(charged, [1, 2]);
});

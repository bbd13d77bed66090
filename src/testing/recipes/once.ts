import assert from 'node:assert/strict';
import { rejectsWith, times } from '../rig/expect.ts';
import type { Topic } from '../rig/topic.ts';

const LONG = { keep: '10m' };

/** Work succeeds once, and every caller gets its result. */
export const once: Topic = (it) => {
  it('a failure stores nothing, and then one of many callers runs', ['store', 'basic'], async ({ a, b }) => {
    await rejectsWith(
      'failed',
      a.once('x', LONG).run(() => Promise.reject('failed')),
    );
    let runs = 0;
    const results = await times(200, (n) => (n % 2 ? a : b).once('x', LONG).run(() => ({ run: ++runs })));
    assert.equal(results.filter(({ status }) => status === 'ran').length, 1);
    for (const { value } of results) assert.deepEqual(value, { run: 1 });

    await a.once('x', LONG).reset();
    assert.equal(await b.once('x', LONG).peek(), null);
  });

  it(
    "a result whose write lands late is not replaced by the next holder's",
    ['store', 'relay', 'leases', 'force-release'],
    async ({ b, relayed }) => {
      const { far, relay } = await relayed();
      // Where a driver encodes or encrypts the body, nothing matches and the first call simply finishes.
      const delayed = relay.delayRequest('late-result');
      const first = far.once('x', LONG).run(() => 'late-result');
      await Promise.race([delayed, first]);
      await b.forceRelease('x');
      const second = await b.once('x', LONG).run(async () => {
        relay.restore();
        await first;
        return 'second result';
      });
      assert.deepEqual(await first, { status: 'ran', value: 'late-result' });
      assert.deepEqual(second, { status: 'done', value: 'late-result' });
      await b.once('x', LONG).reset();
    },
  );
};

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
};

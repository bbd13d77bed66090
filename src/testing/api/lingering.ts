import assert from 'node:assert/strict';
import { comesFree, isBusy, isFree } from '../rig/expect.ts';
import { has, type Topic } from '../rig/topic.ts';

export const lingering: Topic = (it, subject) => {
  it('a lingering lock is held until close() gives it back', [], async ({ a, b }) => {
    const lock = a.mutex('x', { linger: '1m' });
    await lock.run(() => {});
    await isBusy(b.mutex('x'));
    await isFree(lock);
    await a.close();
    await comesFree(b.mutex('x'));
  });

  it(
    'a loop of lingering holds lets another client in, and tokens rise throughout',
    ['timed'],
    async ({ a, b }) => {
      const tokens: number[] = [];
      let isServed = false;
      const hold = (locks: typeof a): Promise<void> =>
        locks.mutex('x', { linger: 100 }).run(async (held) => {
          tokens.push(has(subject, 'fence') ? await held.fence() : tokens.length);
          isServed ||= locks === b;
        });
      await hold(a);
      await hold(a);
      const other = hold(b);
      while (!isServed && has(subject, 'order')) await hold(a);
      await other;
      await hold(a);
      assert.deepEqual(
        tokens,
        [...new Set(tokens)].sort((x, y) => x - y),
      );
    },
  );
};

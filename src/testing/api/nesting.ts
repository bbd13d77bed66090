import assert from 'node:assert/strict';
import { LockError } from '../../core/errors.ts';
import { toResource } from '../../core/names.ts';
import { isBusy, isFree, PATIENCE_MS, until } from '../rig/expect.ts';
import type { Topic } from '../rig/topic.ts';

/** Locks that are asked for inside the callback of a lock. */
export const nesting: Topic = (it) => {
  it('a re-entrant lock is entered again, and is held until the outer call ends', [], async ({ a, b }) => {
    const lock = a.mutex('x', { reentrant: true });
    await lock.run(async (outer) => {
      await lock.run((inner) => assert.equal(inner.signal, outer.signal), { timeout: PATIENCE_MS });
      await isBusy(b.mutex('x'));
    });
    await isFree(b.mutex('x'));
  });

  it(
    'one wait of a deadlock fails, and no record is left',
    ['store', 'timed'],
    async ({ open, inside, namespace }) => {
      const clients = await Promise.all([open({ detectDeadlocks: true }), open({ detectDeadlocks: true })]);
      let holders = 0;
      const outcomes = clients.map((locks, index) =>
        locks
          .mutex(`x${index}`)
          .run(async () => {
            holders++;
            await until('both hold a lock', () => holders === 2);
            return locks.mutex(`x${1 - index}`).run(() => 'ran', { timeout: PATIENCE_MS });
          })
          .catch((error: unknown) => (error instanceof LockError ? error.code : error)),
      );
      assert.deepEqual((await Promise.all(outcomes)).sort(), ['DEADLOCK', 'ran']);
      const { key } = toResource('deadlocks', namespace, 'waits');
      const { store } = inside(clients[0]).engine;
      await until('the record has gone', async () => store && !(await store.read(key)).stored);
    },
  );
};

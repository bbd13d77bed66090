import assert from 'node:assert/strict';
import { comesFree, fails, isBusy, times } from '../rig/expect.ts';
import { force, type Topic } from '../rig/topic.ts';

const increment = (count = 0): number => count + 1;

/** A value is changed only under its mutex, and never by a holder that has lost it. */
export const guarded: Topic = (it, subject) => {
  it('no update is lost, and the value outlasts its lock', ['store', 'basic'], async ({ a, b, crowd }) => {
    await times(crowd(10), (n) => (n % 2 ? a : b).guarded<number>('x').update(increment));
    assert.equal((await b.guarded('x').read()).value, crowd(10));
    await a.guarded('x').delete();
    assert.equal((await b.guarded('x').read()).value, undefined);
  });

  it('an old version is STALE, even once the same value is back', ['store'], async ({ a, b }) => {
    const [ours, theirs] = [a.guarded<number>('x'), b.guarded<number>('x')];
    const { version } = await ours.update(increment, { ifVersion: (await theirs.read()).version });
    assert.deepEqual(await theirs.read(), { value: 1, version });
    await theirs.delete({ ifVersion: version });
    await theirs.update(increment);
    await fails('STALE', ours.update(increment, { ifVersion: version }));
    await fails('STALE', ours.delete({ ifVersion: version }));
    assert.equal((await ours.read()).value, 1);
    await ours.delete();
  });

  it('a holder writes its progress, and others read it meanwhile', ['store'], async ({ a, b }) => {
    await a.mutex('x').run(async (held) => {
      await a.guarded('x').update(() => ({ done: ['é🔒\0'] }), { held });
      assert.deepEqual((await b.guarded('x').read()).value, { done: ['é🔒\0'] });
      await isBusy(b.mutex('x'));
      await a.guarded('x').delete({ held });
    });
  });

  it('a deposed holder cannot overwrite its successor', ['store', 'force-release'], async ({ a, b }) => {
    const supplant = async (): Promise<string> => {
      await b.forceRelease('x', force(subject));
      await b.guarded('x').update(() => 'successor');
      return 'deposed';
    };
    await fails('LOST', a.guarded('x').update(supplant));

    await comesFree(a.mutex('x'));
    const held = await a.mutex('x').acquire();
    await supplant();
    await fails(
      'LOST',
      a.guarded('x').update(() => 'deposed', { held }),
    );
    await fails('LOST', a.guarded('x').delete({ held }));
    assert.equal((await b.guarded('x').read()).value, 'successor');
    await b.guarded('x').delete();
  });

  it(
    'an update whose reply is lost is applied once',
    ['store', 'relay', 'leases'],
    async ({ b, relayed }) => {
      const { far, relay } = await relayed();
      const count = far.guarded<{ marker: number }>('x');
      await count.update(() => ({ marker: 1 }));
      // Where a driver encodes or encrypts the body, nothing matches and this is an ordinary update.
      void relay.dropReply('marker');
      await count.update((value) => ({ marker: increment(value?.marker) }));
      assert.deepEqual((await b.guarded('x').read()).value, { marker: 2 });
      await b.guarded('x').delete();
    },
  );
};

import assert from 'node:assert/strict';
import type { Mode } from '../../core/modes.ts';
import {
  canTake,
  comesFree,
  fails,
  isBusy,
  isFree,
  pending,
  rejectsWith,
  staysPending,
} from '../rig/expect.ts';
import type { Topic } from '../rig/topic.ts';
import { admittedBy, modesOf } from './modes.ts';

/** A hold changes its mode without letting go, and keeps the old one if it cannot. */
export const conversion: Topic = (it, subject) => {
  it('an upgrade waits for the readers, and then keeps them out', ['update', 'basic'], async ({ a, b }) => {
    const held = await a.readWrite('x').upgradeable.acquire();
    const reader = await b.readWrite('x').read.acquire();
    const upgrade = pending(held.convert('exclusive'));
    await staysPending(upgrade);
    await reader.release();
    await upgrade.result;
    // Asking again changes nothing, so one release will do.
    await held.convert('exclusive');
    assert.deepEqual([held.mode, held.signal.aborted], ['exclusive', false]);
    await isBusy(b.readWrite('x').read);
    assert.equal(await held.release(), true);
    await isFree(b.mutex('x'));
  });

  it('an upgrade waits for a reader in its own process too', ['update'], async ({ a }) => {
    const reader = await a.readWrite('x').read.acquire();
    const held = await a.readWrite('x').upgradeable.acquire();
    const upgrade = pending(held.convert('exclusive'));
    await staysPending(upgrade);
    await fails('INVALID', held.convert('exclusive'));
    await reader.release();
    await upgrade.result;
  });

  it('an upgrade that times out or is aborted keeps the old mode', ['update'], async ({ a, b }) => {
    const held = await a.readWrite('x').upgradeable.acquire();
    const reader = await b.readWrite('x').read.acquire();
    await fails('INVALID', held.convert('exclusive', { timeout: -1 }));
    await fails('TIMEOUT', held.convert('exclusive', { timeout: 0 }));
    await fails('TIMEOUT', held.convert('exclusive', { timeout: 100 }));
    const signal = AbortSignal.timeout(100);
    await assert.rejects(held.convert('exclusive', { signal }), (error) => error === signal.reason);
    await comesFree(b.readWrite('x').read);

    await reader.release();
    assert.equal(held.mode, 'update');
    await isBusy(b.readWrite('x').upgradeable);
    await isBusy(b.mutex('x'));
    await held.convert('exclusive');
  });

  it('an upgrade goes ahead of a writer that is waiting for it', ['update'], async ({ a, b, queue }) => {
    const held = await a.readWrite('x').upgradeable.acquire();
    const writer = await queue(() => b.mutex('x').acquire());
    await staysPending(writer);
    await held.convert('exclusive', { timeout: '15s' });
    await staysPending(writer);
    await held.release();
    await writer.result;
  });

  it('a release during an upgrade gives up both modes', ['update'], async ({ a, b }) => {
    const held = await a.readWrite('x').upgradeable.acquire();
    const reader = await b.readWrite('x').read.acquire();
    await rejectsWith('no', held.convert('exclusive', { signal: AbortSignal.abort('no') }));
    const upgrade = pending(held.convert('exclusive'));
    await staysPending(upgrade);
    await held.release();
    await fails('INVALID', upgrade.result);
    await reader.release();
    await comesFree(b.mutex('x'));
  });

  it('a downgrade lets in those who waited', ['convert'], async ({ a, b, queue }) => {
    const held = await a.mutex('x').acquire();
    const reader = await queue(() => comesFree(b.readWrite('x').read));
    await held.convert('shared');
    await reader.result;
    await isBusy(b.mutex('x'));
  });

  it(
    'after each conversion, a hold admits what its new mode does',
    ['convert', 'intent'],
    async ({ a, b }) => {
      const held = await a.lock('x', 'null').acquire();
      const tour: Mode[] = ['shared', 'intent-exclusive', 'update', 'exclusive', 'intent-shared', 'null'];
      for (const mode of tour) {
        await held.convert(mode);
        const granted = [];
        for (const other of modesOf(subject)) if (await canTake(b.lock('x', other))) granted.push(other);
        assert.deepEqual([held.mode, granted], [mode, admittedBy(mode, subject)]);
      }
    },
  );

  it('of two readers that both upgrade, one is told DEADLOCK', ['convert', 'timed'], async ({ a, b }) => {
    const outcomes = await Promise.all(
      (await Promise.all([a, b].map((locks) => locks.lock('x', 'shared').acquire()))).map((held) =>
        held
          .convert('exclusive', { timeout: '15s' })
          .then(
            () => held.mode,
            (error) => error.code,
          )
          .finally(() => held.release()),
      ),
    );
    assert.deepEqual(outcomes.sort(), ['DEADLOCK', 'exclusive']);
  });
};

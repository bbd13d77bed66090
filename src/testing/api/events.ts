import assert from 'node:assert/strict';
import type { LockEvent } from '../../core/types.ts';
import { aborted, fails, isBusy, isFree } from '../rig/expect.ts';
import type { Topic } from '../rig/topic.ts';

/** The events of each acquisition, in the order in which the acquisitions began. */
function stories(events: readonly LockEvent[]): string[] {
  const ids = [...new Set(events.map(({ id }) => id))].sort((x, y) => x - y);
  return ids.map((id) => events.flatMap((event) => (event.id === id ? event.type : [])).join(' '));
}

export const events: Topic = (it) => {
  it('each acquisition tells its story, and ends it once', [], async ({ a, b, events, queue }) => {
    const held = await a.mutex('x').acquire();
    await isBusy(b.mutex('x'));
    await fails('TIMEOUT', b.mutex('x').acquire({ timeout: 200 }));
    const stop = new AbortController();
    const quitter = await queue(() => b.mutex('x').acquire({ signal: stop.signal }));
    stop.abort();
    await assert.rejects(quitter.result);
    const waiter = await queue(() => b.mutex('x').acquire({ maxHold: 50 }));
    await held.release();
    await held.release();
    await fails('LOST', aborted((await waiter.result).signal));

    assert.deepEqual(stories(events), [
      'acquired released',
      'timed-out',
      'waiting timed-out',
      'waiting failed',
      'waiting acquired lost',
    ]);
    assert.ok(events.every(({ name, mode }) => name === 'x' && mode === 'exclusive'));
  });

  it('a listener that throws or rejects does no harm', [], async ({ b, open }) => {
    for (const onEvent of [() => assert.fail('thrown'), () => Promise.reject(new Error('rejected'))]) {
      await (await open({ onEvent })).mutex('x').run(() => isBusy(b.mutex('x')));
      await isFree(b.mutex('x'));
    }
  });
};

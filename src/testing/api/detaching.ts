import assert from 'node:assert/strict';
import { comesFree, fails, isBusy, isFree, sleep } from '../rig/expect.ts';
import type { Topic } from '../rig/topic.ts';

/** A lease can outlive its process, and be renewed, released or taken over by its id. */
export const detaching: Topic = (it, { expiryLagMs = 0 }) => {
  it('a detached lock outlasts its client, until released by id', ['detach', 'basic'], async ({ a, b }) => {
    const held = await a.mutex('x').acquire();
    const id = held.detach();
    assert.deepEqual([held.isHeld(), await held.release()], [false, false]);
    await a.close();
    await isBusy(b.mutex('x'));
    assert.equal(await b.detached('x', id).release(), true);
    assert.equal(await b.detached('x', id).release(), false);
    await isFree(b.mutex('x'));
  });

  it('left alone, it lapses', ['detach', 'expiry'], async ({ a, b, lease }) => {
    const id = await a.mutex('x').run((held) => held.detach(), { lease });
    await comesFree(b.mutex('x'));
    await fails('LOST', a.detached('x', id).renew());
    await fails('LOST', a.detached('x', id).resume());
    await isFree(b.mutex('x'));
  });

  it('renewing sets a new lease, held or detached', ['detach', 'expiry'], async ({ a, b, lease }) => {
    const held = await a.mutex('held').acquire({ lease });
    await held.renew('1m');
    held.detach();
    await b.detached('detached', (await a.mutex('detached').acquire({ lease })).detach()).renew('1m');
    await sleep(1.2 * lease + expiryLagMs);
    await isBusy(b.mutex('held'));
    await isBusy(b.mutex('detached'));
  });

  it('only one caller can resume it, and the id then stops working', ['detach'], async ({ a, b }) => {
    const id = (await a.mutex('x').acquire()).detach();
    const attempts = await Promise.allSettled([a, b, b].map((locks) => locks.detached('x', id).resume()));
    const outcomes = attempts.map((attempt) =>
      'value' in attempt ? attempt.value.mode : attempt.reason.code,
    );
    assert.deepEqual(outcomes.sort(), ['LOST', 'LOST', 'exclusive']);
    assert.equal(await a.detached('x', id).release(), false);
    await isBusy(a.mutex('x'));
  });

  it('a resumed hold is renewed again', ['detach', 'expiry'], async ({ a, b, lease }) => {
    const held = await b.detached('x', (await a.mutex('x').acquire({ lease })).detach()).resume();
    await sleep(1.5 * lease + expiryLagMs);
    await isBusy(a.mutex('x'));
    assert.equal(await held.release(), true);
  });

  it('a client whose margin is too long for it leaves it as it was', ['detach'], async ({ a, open }) => {
    const id = (await a.mutex('x').acquire({ lease: '1m' })).detach();
    const cautious = await open({ lease: '10m', margin: '1m' });
    await fails('INVALID', cautious.detached('x', id).resume());
    assert.equal(await a.detached('x', id).release(), true);
  });

  it('closing finishes a release, and gives back what is being resumed', ['detach'], async ({ a, b }) => {
    const detach = async (name: string): Promise<string> => (await a.mutex(name).acquire()).detach();
    const [x, y] = [b.detached('x', await detach('x')), b.detached('y', await detach('y'))];
    const [released] = await Promise.all([x.release(), fails('CLOSED', y.resume()), b.close()]);
    assert.equal(released, true);
    await isFree(a.all([a.mutex('x'), a.mutex('y')]));
  });

  it('an id is good for its own name only', ['detach'], async ({ a, b }) => {
    const id = (await a.mutex('x').acquire()).detach();
    await a.mutex('y').acquire();
    assert.equal(await b.detached('y', id).release(), false);
    await fails('LOST', b.detached('x', 'made-up').renew());
    await isBusy(b.mutex('y'));
    await isBusy(b.mutex('x'));
  });

  it('permits can be detached too', ['detach', 'semaphore'], async ({ a, b }) => {
    const id = (await a.semaphore('x', { limit: 2 }).acquire({ permits: 2 })).detach();
    const held = await b.detached('x', id).resume();
    await isBusy(a.semaphore('x', { limit: 2 }));
    await held.release();
    await isFree(a.semaphore('x', { limit: 2 }), { permits: 2 });
  });
};

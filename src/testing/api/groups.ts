import assert from 'node:assert/strict';
import { aborted, comesFree, fails, isBusy, isFree, Room, sleep, times } from '../rig/expect.ts';
import { force, type Topic } from '../rig/topic.ts';

/** `all` takes every lock or none. */
export const groups: Topic = (it, subject) => {
  it('all are held together, in the order given', ['basic'], async ({ a, b }) => {
    await a.all([a.mutex('y'), a.mutex('x')]).run(async ({ holds }) => {
      assert.deepEqual(
        holds.map(({ name }) => name),
        ['y', 'x'],
      );
      await isBusy(b.mutex('x'));
      await isBusy(b.mutex('y'));
    });
    await isFree(b.all([b.mutex('x'), b.mutex('y')]));
  });

  it('if one is busy, none is kept', [], async ({ a, b }) => {
    await b.mutex('y').acquire();
    const group = a.all([a.mutex('x'), a.mutex('y'), a.mutex('z')]);
    await isBusy(group);
    await fails('TIMEOUT', group.acquire({ timeout: 100 }));
    await isFree(b.all([b.mutex('x'), b.mutex('z')]));
  });

  it('groups in opposite orders do not deadlock', [], async ({ a, b, crowd }) => {
    const room = new Room();
    const [forwards, backwards] = [a.all([a.mutex('x'), a.mutex('y')]), b.all([b.mutex('y'), b.mutex('x')])];
    await times(crowd(20), (n) => (n % 2 ? forwards : backwards).run(() => room.visit()));
    assert.equal(room.peak, 1);
  });

  it('modes and semaphores mix', ['shared', 'semaphore'], async ({ a, b }) => {
    await a.all([a.readWrite('x').read, a.semaphore('x', { limit: 2 })]).acquire({ permits: 2 });
    await isFree(b.readWrite('x').read);
    await isBusy(b.mutex('x'));
    await isBusy(b.semaphore('x', { limit: 2 }));
  });

  it('a duplicate is taken once', [], async ({ a, b }) => {
    await a.all([a.mutex('x'), a.readWrite('x').write]).run(() => isBusy(b.mutex('x')));
    await isFree(b.mutex('x'));
  });

  it('the loss of one is the loss of the group', ['force-release', 'timed'], async ({ a, b, lease }) => {
    const group = await a.all([a.mutex('x'), a.mutex('y')]).acquire({ lease });
    await b.forceRelease('y', force(subject));
    await fails('LOST', aborted(group.signal));
    assert.deepEqual([group.isHeld(), await group.release()], [false, false]);
    await comesFree(b.mutex('x'));
  });

  it('a large group waits for a busy member, and is then held whole', [], async ({ a, b, crowd, queue }) => {
    const names = await times(crowd(40), (n) => `member-${100 + n}`);
    const theirs = await b.mutex('member-105').acquire();
    const group = await queue(() => a.all(names.map((name) => a.mutex(name))).acquire());
    await comesFree(b.mutex('member-106'));
    await theirs.release();
    assert.deepEqual(
      (await group.result).holds.map(({ name }) => name),
      names,
    );
    await isBusy(b.mutex('member-106'));
  });

  it("maxHold is counted from the group's grant", ['timed'], async ({ a, b, queue }) => {
    const theirs = await b.mutex('y').acquire();
    const waiter = await queue(() => a.all([a.mutex('x'), a.mutex('y')]).acquire({ maxHold: 300 }));
    await sleep(500);
    await isBusy(b.mutex('x'));
    await theirs.release();
    await fails('LOST', aborted((await waiter.result).signal));
  });
};

import assert from 'node:assert/strict';
import { randomInt } from 'node:crypto';
import { fails, isBusy, isFree, Room, times } from '../rig/expect.ts';
import type { Topic } from '../rig/topic.ts';

/** Conflicting holds never overlap. A hold belongs to one acquisition, and to no connection, process or owner. */
export const exclusion: Topic = (it, subject) => {
  it('a held name is refused until its release, and no other name is', ['basic'], async ({ a, b }) => {
    const held = await a.mutex('x').acquire();
    assert.equal(await b.mutex('x').tryAcquire(), null);
    await isFree(b.mutex('y'));
    assert.equal(await held.release(), true);
    await isFree(b.mutex('x'));
  });

  it('a lock is not re-entrant', ['basic'], async ({ a, b }) => {
    const lock = a.mutex('x');
    await lock.run(async () => {
      await isBusy(lock);
      await fails('TIMEOUT', a.mutex('x').acquire({ timeout: 50 }));
      await isBusy(b.mutex('x'));
    });
  });

  it('of simultaneous tries on one connection, one wins', [], async ({ a }) => {
    const tries = await times(10, () => a.mutex('x').tryAcquire());
    assert.equal(tries.filter(Boolean).length, 1);
  });

  it("sharing an owner's label grants nothing", [], async ({ open }) => {
    const [first, second] = await Promise.all([open({ owner: 'us' }), open({ owner: 'us' })]);
    await first.mutex('x').acquire();
    await isBusy(second.mutex('x'));
  });

  it('a hundred contenders all get in, one at a time', ['basic'], async ({ a, b, open, crowd }) => {
    const room = new Room();
    const contend = (locks = a) => times(crowd(25), () => locks.mutex('x').run(() => room.visit()));
    await Promise.all([a, b, await open(), await open()].map(contend));
    assert.equal(room.peak, 1);
  });

  it('releasing an old hold again leaves a newer one alone', [], async ({ a, b }) => {
    const old = await a.mutex('x').acquire();
    await old.release();
    const newer = await a.mutex('x').acquire();
    assert.equal(await old.release(), true);
    await isBusy(b.mutex('x'));
    assert.equal(await newer.release(), true);
  });

  it('a mutex, a write lock and an exclusive lock of one name are the same', [], async ({ a, b }) => {
    await a.mutex('x').acquire();
    await isBusy(b.readWrite('x').write);
    await isBusy(b.lock('x', 'exclusive'));
  });

  it('a native key is one lock in every namespace', ['native'], async ({ a, open }) => {
    assert.ok(subject.nativeKey, 'the subject needs a nativeKey');
    const serial = randomInt(2 ** 30);
    const [key, other] = [{ native: subject.nativeKey(serial) }, { native: subject.nativeKey(serial + 1) }];
    const stranger = await open({ namespace: 'another' });
    await a.mutex(key).run(async () => {
      await isBusy(stranger.mutex(key));
      await isFree(stranger.mutex(other));
    });
    await isFree(stranger.mutex(key));
  });

  it('two processes exclude each other', ['process'], async ({ a, spawn, queue }) => {
    const peer = await spawn();
    await peer.call('acquire', 'x');
    const waiter = await queue(() => a.mutex('x').acquire());
    await peer.call('release', 'x');
    await waiter.result;
    assert.equal(await peer.call('canTake', 'x'), false);
  });
};

import assert from 'node:assert/strict';
import { inspect } from 'node:util';
import { LockError } from '../../core/errors.ts';
import { comesFree, pending, staysPending } from '../rig/expect.ts';
import { WRONG_PASSWORD, withWrongLogin } from '../rig/open.ts';
import { has, type Topic } from '../rig/topic.ts';

/** holdfast keeps a process alive only while a call is pending, installs no hooks, and shows no passwords. */
export const guest: Topic = (it, subject) => {
  it(
    'a wait keeps the process alive, and an idle hold does not',
    ['process'],
    async ({ a, lease, spawn }) => {
      const peer = await spawn(has(subject, 'leases') ? { lease } : {});
      const held = await a.mutex('x').acquire();
      await peer.call('queue', 'x');
      assert.deepEqual(await peer.call('hooks'), []);
      await peer.call('letGo');
      await staysPending(pending(peer.exited));
      await held.release();
      // A client that came from the subject's module is the user's own, and theirs to close.
      if (subject.module || subject.lingers)
        await peer.call('close').catch(() => assert.equal(peer.isRunning, false));
      assert.equal(await peer.exited, 0);
      await comesFree(a.mutex('x'));
    },
  );

  it('a failure to connect does not show the password', ['relay'], async ({ create, events, relayed }) => {
    const { relay } = await relayed();
    relay.refuse();
    const url = withWrongLogin(relay.url);
    const error = await create({}, url)
      .then((locks) => locks.mutex('x').acquire({ timeout: 300 }))
      .catch((error: unknown) => error);
    assert.ok(error instanceof LockError, inspect(error));
    assert.ok(!inspect([error, events], { depth: 12 }).includes(WRONG_PASSWORD));
  });

  it('a login does not show the password', ['relay', 'url'], async ({ create, events }) => {
    // A server may refuse this login or, if it checks none, accept it.
    const outcome = await create({}, withWrongLogin(subject.url))
      .then((locks) => locks.mutex('x').run(() => locks.inspect('x'), { timeout: 300 }))
      .catch((error: unknown) => (error instanceof LockError ? error : Promise.reject(error)));
    assert.ok(!inspect([outcome, events], { depth: 12 }).includes(WRONG_PASSWORD));
  });
};

import assert from 'node:assert/strict';
import {
  aMoment,
  comesFree,
  fails,
  isBusy,
  isFree,
  pending,
  Room,
  rejectsWith,
  sleep,
  staysPending,
  times,
  until,
} from '../rig/expect.ts';
import { has, type Topic } from '../rig/topic.ts';

/** Whatever happens to a request, the lock is either the caller's or is released, without waiting for expiry. */
export const orphans: Topic = (it, subject) => {
  it('a wait that times out leaves nothing behind', ['basic'], async ({ a, b }) => {
    const held = await a.mutex('x').acquire();
    const startedAt = performance.now();
    assert.match((await fails('TIMEOUT', b.mutex('x').acquire({ timeout: 200 }))).message, /"x"/);
    assert.ok(performance.now() - startedAt >= 195, 'it gave up early');
    assert.equal(await b.mutex('x').tryAcquire({ timeout: 50 }), null);
    await held.release();
    await comesFree(a.mutex('x'));
    await comesFree(b.mutex('x'));
  });

  it("an aborted wait rejects with the signal's reason, and leaves nothing", ['basic'], async (trial) => {
    const { a, b, queue } = trial;
    const held = await a.mutex('x').acquire();
    const stop = new AbortController();
    const waiter = await queue(() => b.mutex('x').acquire({ signal: stop.signal }));
    stop.abort('enough');
    await rejectsWith('enough', waiter.result);
    await held.release();
    await comesFree(a.mutex('x'));
  });

  it('a signal that has already aborted fails even on a free lock', [], async ({ a, b }) => {
    const options = { signal: AbortSignal.abort('too late') };
    await rejectsWith('too late', a.mutex('x').acquire(options));
    await rejectsWith('too late', a.mutex('x').tryAcquire(options));
    await rejectsWith('too late', a.mutex('x').run(assert.ifError, options));
    await isFree(b.mutex('x'));
  });

  it('a thousand abandoned waiters delay nobody', [], async ({ a, b, queue, crowd }) => {
    const held = await a.mutex('x').acquire();
    const patient = await queue(() => b.mutex('x').run(() => {}));
    await times(crowd(1000), () => fails('TIMEOUT', b.mutex('x').acquire({ timeout: 50 })));
    await held.release();
    await patient.result;
    await comesFree(a.mutex('x'));
  });

  it('timeouts and aborts that race with grants strand no lock', [], async ({ a, b, open, crowd }) => {
    const room = new Room();
    await times(4, async (caller) => {
      const lock = (caller % 2 ? a : b).mutex('x');
      for (let round = 1; round <= crowd(20); round++) {
        const limitMs = 1 + (round % 7);
        const options = round % 2 ? { timeout: limitMs } : { signal: AbortSignal.timeout(limitMs) };
        await lock
          .run(() => room.visit(), options)
          .catch((error) =>
            assert.ok(error === options.signal?.reason || error.code === 'TIMEOUT' || error.transient, error),
          );
      }
    });
    assert.ok(room.peak <= 1);
    await comesFree((await open()).mutex('x'));
  });

  for (const delay of ['delayRequest', 'delayReplies'] as const) {
    const what = delay === 'delayRequest' ? 'request' : 'reply';
    it(`a grant whose ${what} arrives after the caller left is given back`, ['relay'], async (trial) => {
      const { far, relay } = await trial.relayed();
      const stop = new AbortController();
      const caught = relay[delay]();
      const attempt = pending(far.mutex('x').acquire({ signal: stop.signal }));
      await caught;
      stop.abort('enough');
      await rejectsWith('enough', attempt.result);
      relay.restore();
      await aMoment();
      await comesFree(trial.b.mutex('x'));
    });
  }

  it('a grant whose request arrives during close() is given back', ['relay'], async ({ b, relayed }) => {
    const { far, relay } = await relayed();
    const caught = relay.delayRequest();
    const attempt = pending(far.mutex('x').acquire());
    await caught;
    const closed = far.close();
    await fails('CLOSED', attempt.result);
    await aMoment();
    relay.restore();
    await closed;
    await aMoment();
    await comesFree(b.mutex('x'));
  });

  it('an acquisition whose reply is lost does not wait for itself', ['relay'], async ({ b, relayed }) => {
    const { far, relay } = await relayed();
    const dropped = relay.dropReply();
    await far.mutex('x').run(() => isBusy(b.mutex('x')), { timeout: '15s' });
    await dropped;
    await comesFree(b.mutex('x'));
  });

  it('a release whose reply is lost spares the next hold', ['relay'], async (trial) => {
    const { far, relay } = await trial.relayed();
    const held = await far.mutex('x').acquire();
    const dropped = relay.dropReply();
    // A session that breaks here may as well have broken under the work, so it has to count as a loss.
    assert.equal(await held.release(), !has(subject, 'sessions'));
    await dropped;
    await far.mutex('x').run(
      async () => {
        await aMoment();
        await isBusy(trial.b.mutex('x'));
      },
      { timeout: '15s' },
    );
  });

  it('a release during an outage is completed afterwards', ['relay'], async ({ b, relayed }) => {
    const { far, relay } = await relayed();
    const held = await far.mutex('x').acquire();
    relay.refuse();
    const released = held.release();
    await sleep(500);
    relay.restore();
    await released;
    await comesFree(b.mutex('x'));
  });

  for (const fault of ['refuse', 'silence'] as const) {
    const what = fault === 'refuse' ? 'an unreachable' : 'a silent';
    it(`${what} server is UNAVAILABLE, on time, and never busy`, ['relay'], async ({ b, relayed }) => {
      const { far, relay } = await relayed();
      relay[fault]();
      const startedAt = performance.now();
      await Promise.all([
        fails('UNAVAILABLE', far.mutex('x').acquire({ timeout: 300 })),
        fails('UNAVAILABLE', far.mutex('x').tryAcquire({ timeout: 300 })),
        fails('UNAVAILABLE', far.mutex('y').tryRun(assert.ifError, { timeout: 300 })),
      ]);
      assert.ok(performance.now() - startedAt < 8000, "the driver's own timeout decided");
      relay.restore();
      await aMoment();
      await comesFree(b.all([b.mutex('x'), b.mutex('y')]));
      await comesFree(far.mutex('x'));
    });
  }

  it('a wait lasts through an outage', ['relay'], async ({ relayed }) => {
    const { far, relay } = await relayed();
    relay.refuse();
    const waiter = pending(far.mutex('x').acquire());
    await staysPending(waiter);
    relay.restore();
    assert.equal(await (await waiter.result).release(), true);
  });

  it(
    'a killed process gives up its locks, permits and places',
    ['process'],
    async ({ a, b, lease, spawn }) => {
      // A session's locks must end with it, so they get no lease to fall back on.
      const peer = await spawn(has(subject, 'leases') ? { lease } : {});
      const awaited = await a.mutex('awaited').acquire();
      await peer.call('queue', 'awaited');
      await peer.call('acquire', 'mutex');
      const left = [b.mutex('awaited'), b.mutex('mutex')];
      if (has(subject, 'semaphore')) {
        await peer.call('acquire', 'permit', { limit: 1 });
        left.push(b.semaphore('permit', { limit: 1 }));
      }
      peer.signal('SIGKILL');
      await peer.exited;
      await awaited.release();
      await Promise.all(left.map((lock) => comesFree(lock)));
    },
  );

  it('each reader has an expiry of its own', ['shared', 'relay', 'expiry'], async (trial) => {
    const { a, b, lease, relayed, queue } = trial;
    const { far, relay } = await relayed({ lease });
    const living = await a.readWrite('x').read.acquire();
    const dead = await far.readWrite('x').read.acquire();
    relay.silence();
    const writer = await queue(() => comesFree(b.mutex('x')));
    await until(
      'the dead reader has lapsed',
      () => Number(dead.expires) + (subject.expiryLagMs ?? 0) < Date.now(),
    );
    await living.renew();
    await staysPending(writer);
    assert.equal(await living.release(), true);
    await writer.result;
  });
};

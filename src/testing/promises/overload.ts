import assert from 'node:assert/strict';
import type { LockEvent } from '../../core/types.ts';
import { canTake, isFree, rejectsWith, sleep, times, until } from '../rig/expect.ts';
import { has, type Topic } from '../rig/topic.ts';
import type { Trial } from '../rig/trial.ts';

const LINK_MS = 20;

/** Whatever is asked at once, work finishes and held locks are kept. */
export const overload: Topic = (it, subject) => {
  /** A client over a slow link, if the subject can have one. */
  async function distant({ a, relayed }: Trial): Promise<Trial['a']> {
    if (!has(subject, 'relay')) return a;
    const { far, relay } = await relayed();
    relay.slowReplies(LINK_MS);
    return far;
  }

  it('a burst finishes, and an idle lock beside it is kept', ['alone'], async (trial) => {
    const far = await distant(trial);
    const idle = await far.mutex('idle').acquire({ lease: 2 * trial.lease });
    const size = trial.crowd(250);
    const results = await times(size, (n) => far.mutex(`x${n}`).run(() => n));
    assert.equal(new Set(results).size, size);
    await idle.renew();
    assert.equal(count(trial.events, 'lost'), 0);
  });

  it('a request is not sent once its caller has gone', ['relay'], async ({ b, relayed }) => {
    const maxInFlight = 8;
    const { far, relay } = await relayed({}, { maxInFlight });
    // Returns the bytes that it takes to start this many calls on a stalled link, abort them, and clean up.
    async function abandon(size: number, prefix: string): Promise<number> {
      const controller = new AbortController();
      const { signal } = controller;
      const reason = new Error('no longer wanted');
      const before = relay.traffic.bytes;
      const isStalled = relay.delayReplies();
      const calls = times(size, (n) => rejectsWith(reason, far.mutex(`${prefix}${n}`).acquire({ signal })));
      await isStalled;
      controller.abort(reason);
      await calls;
      relay.restore();
      // A new request goes behind all that are still queued.
      await far.mutex(`${prefix}-last`).run(() => {});
      await until('the first lock is free', () => canTake(b.mutex(`${prefix}0`)));
      return relay.traffic.bytes - before;
    }
    const few = await abandon(maxInFlight, 'a');
    const many = await abandon(50 * maxInFlight, 'b');
    assert.ok(many < 8 * few, `${many} bytes for fifty times the calls, against ${few}`);
  });

  it(
    'a burst that draws tokens holds few leases at a time',
    ['fence', 'relay', 'renewals'],
    async (trial) => {
      const { far } = await trial.relayed({}, { maxInFlight: 4 });
      const size = 40;
      let [holding, most] = [0, 0];
      await times(size, (n) =>
        far.mutex(`x${n}`).run(async (held) => {
          most = Math.max(most, ++holding);
          await held.fence();
          holding--;
        }),
      );
      assert.ok(most <= size / 2, `${most} of ${size} were held at once`);
    },
  );

  it('a release does not wait behind abandoned conversions', ['update', 'relay'], async (trial) => {
    const { far, relay } = await trial.relayed();
    const holds = await times(trial.crowd(150), (n) => far.readWrite(`x${n}`).upgradeable.acquire());
    relay.slowReplies(LINK_MS);
    const controller = new AbortController();
    const isStalled = relay.delayReplies();
    const conversions = holds.map((held) => held.convert('exclusive', { signal: controller.signal }));
    await isStalled;
    controller.abort();
    relay.restore();
    await Promise.allSettled(conversions);
    await Promise.all(holds.map((held) => held.release()));
    assert.equal(count(trial.events, 'released'), holds.length);
  });

  it('readers who come together are granted together', ['shared', 'relay'], async ({ crowd, relayed }) => {
    const { far, relay } = await relayed();
    relay.slowReplies(LINK_MS);
    const size = Math.max(crowd(100), 50);
    // Those who are granted by one round trip all resume before the link can deliver the reply to another.
    let rounds = 0;
    let lastGrantAt = -Infinity;
    await times(size, async () => {
      await far.readWrite('x').read.acquire();
      const now = performance.now();
      if (now - lastGrantAt > LINK_MS / 2) rounds++;
      lastGrantAt = now;
    });
    assert.ok(rounds < size / 2, `${size} readers were granted in ${rounds} rounds`);
  });

  /** Renews a distant hold while nearer clients keep making `call`, which rewrites the lock's record. */
  async function renewBeside(
    trial: Trial,
    mode: 'read' | 'write',
    call: (near: Trial['a']) => Promise<unknown>,
  ): Promise<void> {
    const far = await distant(trial);
    const held = await far.readWrite('x')[mode].acquire({ lease: 4 * trial.lease });
    let [calls, isRenewed] = [0, false];
    const callers = times(4, async (n) => {
      for (; !isRenewed; calls++) await call(n % 2 === 0 ? trial.a : trial.b);
    });
    const renewal = until('the others are calling', () => calls >= 4).then(() => held.renew());
    await Promise.all([callers, renewal.finally(() => (isRenewed = true))]);
    assert.ok(held.isHeld());
  }

  it('a distant reader renews among nearer readers', ['shared', 'relay', 'renewals', 'alone'], (trial) =>
    renewBeside(trial, 'read', (near) => near.readWrite('x').read.run(() => {})),
  );

  it('a distant holder renews among waiters who give up', ['shared', 'relay', 'renewals', 'alone'], (trial) =>
    renewBeside(trial, 'write', (near) => {
      const signal = AbortSignal.timeout(10);
      return assert.rejects(
        near.readWrite('x').write.acquire({ signal }),
        (error) => error === signal.reason,
      );
    }),
  );

  // Without batched writes, these renewals take 25 round trips or more, and a busy thread lengthens every one.
  it(
    'held leases outlast a stall',
    ['relay', 'leases', 'alone'],
    async ({ crowd, events, lease, relayed }) => {
      const leaseMs = 3 * lease;
      const { far, relay } = await relayed({ lease: leaseMs });
      relay.slowReplies(LINK_MS);
      const holds = await times(crowd(100), (n) => far.mutex(`x${n}`).acquire());
      // The first request on an idle client is a renewal or a keep-alive.
      await relay.delayRequests();
      await sleep(leaseMs / 5);
      relay.restore();
      await Promise.all(holds.map((held) => held.renew()));
      assert.equal(count(events, 'lost'), 0);
    },
  );

  it('close() waits for its releases while they are landing', ['timed'], async (trial) => {
    const far = await distant(trial);
    const size = trial.crowd(150);
    await times(size, (n) => far.mutex(`x${n}`).acquire());
    await far.close({ grace: '30s' });
    assert.equal(count(trial.events, 'released'), size);
    // A server frees the locks of a closed session in its own time.
    if (has(subject, 'leases')) await times(size, (n) => isFree(trial.b.mutex(`x${n}`)));
  });

  it('close() does not report a release that did not land', ['relay', 'leases'], async (trial) => {
    const { far, relay } = await trial.relayed();
    await times(5, (n) => far.mutex(`x${n}`).acquire());
    const before = count(trial.events, 'released');
    relay.refuse();
    await far.close({ grace: 200 });
    assert.equal(count(trial.events, 'released'), before);
  });
};

/** How many events of a type there have been, apart from those of the rig's own warm-up. */
function count(events: readonly LockEvent[], type: LockEvent['type']): number {
  return events.filter((event) => event.type === type && event.name !== 'warm-up').length;
}

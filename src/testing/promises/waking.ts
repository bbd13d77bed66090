import assert from 'node:assert/strict';
import { aMoment, comesFree, pending, sleep, times } from '../rig/expect.ts';
import type { Topic } from '../rig/topic.ts';

/** With the default lease and no polling, no timer would cause another attempt this soon. */
const BEFORE_ANY_TIMER_MS = 5000;

async function promptly(work: Promise<unknown>, limitMs = BEFORE_ANY_TIMER_MS): Promise<void> {
  const startedAt = performance.now();
  await work;
  assert.ok(performance.now() - startedAt < limitMs, 'the waiter was left to its timer');
}

/** A release wakes the next waiter, who costs the server nothing meanwhile. A message is only a hint. */
export const waking: Topic = (it, { expiryLagMs = 0 }) => {
  it('a release wakes a waiter that never polls', ['push', 'basic'], async ({ a, open, queue }) => {
    const sleeper = await open({ poll: '1h' });
    const held = await a.mutex('x').acquire();
    const waiter = await queue(() => sleeper.mutex('x').acquire());
    await aMoment();
    await held.release();
    await promptly(waiter.result);
  });

  it('a release just as the waiter starts to listen is not missed', ['push'], async ({ a, open }) => {
    const sleeper = await open({ poll: '1h' });
    for (let delayMs = 0; delayMs < 8; delayMs++) {
      const held = await a.mutex(`x${delayMs}`).acquire();
      const waiter = pending(sleeper.mutex(`x${delayMs}`).run(() => {}));
      if (delayMs > 0) await sleep(delayMs);
      await held.release();
      await promptly(waiter.result);
    }
  });

  it(
    'a release while the waiter was disconnected is not missed',
    ['relay'],
    async ({ a, relayed, queue }) => {
      const { far, relay } = await relayed();
      const held = await a.mutex('x').acquire();
      const waiter = await queue(() => far.mutex('x').acquire({ timeout: '20s' }));
      await aMoment();
      relay.refuse();
      await held.release();
      relay.restore();
      assert.equal(await (await waiter.result).release(), true);
    },
  );

  it("a waiter that never polls sees the holder's lease end", ['push', 'relay', 'expiry'], async (trial) => {
    const { lease, open, relayed, queue } = trial;
    const sleeper = await open({ poll: '1h', lease: '10m' });
    const { far, relay } = await relayed({ lease });
    await far.mutex('x').acquire();
    const waiter = await queue(() => comesFree(sleeper.mutex('x')));
    relay.silence();
    await waiter.result;
  });

  it('a waiter hears that the lease has been shortened', ['push', 'detach', 'timed'], async (trial) => {
    const { a, b, lease, queue } = trial;
    const id = (await a.mutex('x').acquire()).detach();
    const waiter = await queue(() => b.mutex('x').acquire());
    await aMoment();
    await a.detached('x', id).renew(lease);
    // A waiter that missed the notice would sleep for about 10 s.
    await promptly(waiter.result, lease + expiryLagMs + 3000);
  });

  it('an idle waiter sends next to nothing', ['push', 'relay'], async ({ a, relayed, queue }) => {
    const { far, relay } = await relayed();
    await a.mutex('x').acquire();
    await queue(() => far.mutex('x').acquire());
    // The quietest second counts, since the first may be spent on connecting.
    let fewest = Infinity;
    for (let second = 0; second < 5 && fewest > 2; second++) {
      const before = relay.traffic.requests;
      await sleep(1000);
      fewest = Math.min(fewest, relay.traffic.requests - before);
    }
    assert.ok(fewest <= 2, `it sent ${fewest} requests a second`);
  });

  it("one process's waiters ask the server as one", ['relay'], async ({ a, relayed, queue }) => {
    const { far, relay } = await relayed({ poll: '1s' });
    await a.mutex('x').acquire();
    await queue(() => far.mutex('x').acquire());
    const before = relay.traffic.bytes;
    pending(times(500, () => far.mutex('x').acquire()));
    await sleep(500);
    assert.ok(relay.traffic.bytes - before < 500 * 50, `they sent ${relay.traffic.bytes - before} bytes`);
  });
};

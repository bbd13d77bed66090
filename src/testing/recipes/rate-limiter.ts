import assert from 'node:assert/strict';
import { fails, times } from '../rig/expect.ts';
import type { Topic } from '../rig/topic.ts';

const TEN_MINUTES_MS = 600_000;
const TEN = { limit: 10, per: TEN_MINUTES_MS };
const NOW = { timeout: 0 };

/** At most `limit` permits are granted in any window, across processes. */
export const rateLimiter: Topic = (it, { serverClock = true }) => {
  it(
    'a thousand simultaneous calls against a limit of ten admit ten',
    ['store', 'basic'],
    async ({ a, b }) => {
      const outcomes = await times(1000, (n) =>
        (n % 2 ? a : b)
          .rateLimiter('x', TEN)
          .take(NOW)
          .then(
            () => 'admitted',
            (error) => error.code,
          ),
      );
      const count = (outcome: string): number => outcomes.filter((one) => one === outcome).length;
      assert.deepEqual([count('admitted'), count('TIMEOUT')], [10, 990]);
      await a.rateLimiter('y', TEN).take(NOW);
    },
  );

  it(
    'permits are taken together or not at all, and a refusal says when to retry',
    ['store'],
    async (trial) => {
      const [ours, theirs] = [trial.a.rateLimiter('x', TEN), trial.b.rateLimiter('x', TEN)];
      await ours.take({ permits: 7 });
      const { retryAfter = 0 } = await fails('TIMEOUT', theirs.take({ permits: 4, ...NOW }));
      // A coarse clock rounds a write up and a read down.
      assert.ok(
        retryAfter > TEN_MINUTES_MS - 60_000 && retryAfter <= TEN_MINUTES_MS + 2000,
        `${retryAfter} ms`,
      );
      await theirs.take({ permits: 3, ...NOW });
      await fails('TIMEOUT', ours.take(NOW));
    },
  );

  it('a pause and a reset apply to every process', ['store'], async (trial) => {
    const [ours, theirs] = [trial.a.rateLimiter('x', TEN), trial.b.rateLimiter('x', TEN)];
    assert.equal((await ours.tryTake({ permits: 3 })).remaining, 7);
    await ours.pause('1h');
    const { ok, retryAfter = 0 } = await theirs.tryTake();
    assert.ok(!ok && retryAfter > 5 * TEN_MINUTES_MS, `${retryAfter} ms`);
    await theirs.reset();
    assert.deepEqual(await ours.peek(), { remaining: 10, resetMs: 0 });
  });

  it('waiters get in as the window moves on, and no sooner', ['store', 'timed'], async ({ a, b }) => {
    const rate = { limit: 2, per: 400 };
    const startedAt = performance.now();
    const waits = await times(6, async (n) => {
      await (n % 2 ? a : b).rateLimiter('x', rate).take();
      return performance.now() - startedAt;
    });
    for (const [n, waitedMs] of waits.sort((x, y) => x - y).entries()) {
      assert.ok(waitedMs >= Math.floor(n / rate.limit) * rate.per - 5, `they got in after ${waits} ms`);
    }
  });

  if (serverClock) {
    it('a wrong clock earns no permit and ends no cooldown', ['store', 'process'], async ({ a, spawn }) => {
      const peer = await spawn();
      await a.rateLimiter('x', { ...TEN, limit: 1 }).take();
      await a.mutex('x').tryRun(() => {}, { cooldown: TEN_MINUTES_MS });
      await peer.call('skew', 2 * TEN_MINUTES_MS);
      await fails('TIMEOUT', peer.call('takePermit', 'x', { ...TEN, limit: 1 }));
      assert.equal(await peer.call('canTake', 'x', { cooldown: TEN_MINUTES_MS }), false);
    });
  }
};

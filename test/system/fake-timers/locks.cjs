// Runs under Jest. WHEN says whether its fake timers are installed before holdfast is imported, or after.
const { describe, expect, jest: fakes, test } = require('@jest/globals');
const { setTimeout: sleep } = require('node:timers/promises');

const { HOLDFAST, URLS, WHEN } = process.env;
const install = () => fakes.useFakeTimers({ now: 0 });

if (WHEN === 'before') install();
const { connect } = require(HOLDFAST);
if (WHEN === 'after') install();

describe.each(JSON.parse(URLS))('%s', (url) => {
  test('locks are handed over, time out, and are renewed in real time', async () => {
    const [a, b] = await Promise.all([connect(url, { namespace: WHEN }), connect(url, { namespace: WHEN })]);
    try {
      const held = await a.mutex('x').acquire({ lease: '20s', renewEvery: 50 });
      await expect(b.mutex('x').acquire({ timeout: 100 })).rejects.toMatchObject({ code: 'TIMEOUT' });
      const next = b.mutex('x').run(({ fence }) => fence());
      fakes.advanceTimersByTime(3_600_000);
      await sleep(100);
      const token = await held.fence();
      expect(await held.release()).toBe(true);
      expect(await next).toBeGreaterThan(token);
      await Promise.all([a, b].map((locks) => locks.guarded(`n${token}`).update((count = 0) => count + 1)));
      expect((await a.guarded(`n${token}`).read()).value).toBe(2);
    } finally {
      await Promise.all([a.close(), b.close()]);
    }
  }, 30_000);
});

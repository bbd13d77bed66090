import assert from 'node:assert/strict';
import { test } from 'node:test';
import { ListingSweep } from '../../../src/kit/store/sweep.ts';

const PAGE = 200;

/** A store whose listing shows no lifetimes. Records under `rate.` have expired, and the others never do. */
function storeOf(kept: number) {
  const keys = new Set(Array.from({ length: kept }, (_, n) => `kept.${n}`));
  const counts = { lists: 0, lookups: 0 };
  const sweep = new ListingSweep({
    async list(after = '') {
      counts.lists++;
      const page = [...keys]
        .filter((key) => key > after)
        .sort()
        .slice(0, PAGE);
      return {
        items: page.map((key) => ({ key, version: 'v', writtenAt: 0 })),
        now: 2000,
        cursor: page[PAGE - 1],
      };
    },
    async getKeepMs(key) {
      counts.lookups++;
      return key.startsWith('rate.') ? 1000 : undefined;
    },
    delete: async (key) => keys.delete(key),
    slackMs: 0,
    maxInFlight: undefined,
  });
  async function run() {
    while (await sweep.nextPage());
  }
  return { keys, counts, sweep, run };
}

test('the sweep keeps up behind a long run of live records', async () => {
  const { keys, sweep, run } = storeOf(4000);
  for (let round = 0; round < 20; round++) {
    for (let n = 0; n < 500; n++) {
      keys.add(`rate.${round}.${n}`);
      sweep.onWrite(undefined, { body: '{}', keepMs: 1000 });
    }
    await run();
    assert.ok(keys.size <= 4000 + 1000, `${keys.size} records after round ${round}`);
  }
});

test('a process that leaves nothing behind lists one page a sweep, and looks each record up once', async () => {
  const { keys, counts, sweep, run } = storeOf(500);
  for (let round = 0; round < 9; round++) {
    for (let n = 0; n < 500; n++) {
      sweep.onWrite(undefined, { body: '{}', keepMs: 1000 });
      sweep.onWrite('v', { body: undefined });
    }
    await run();
  }
  assert.deepEqual([counts, keys.size], [{ lists: 9, lookups: 500 }, 500]);
});

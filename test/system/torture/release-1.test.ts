// Servers: postgres, redis

// Release 1 had two faults that the torture run of its time missed. These show that today's run finds them.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { TARGETS } from './targets.ts';
import { type TortureOptions, torture } from './torture.ts';

async function catches(name: string, options: Omit<TortureOptions, 'seconds'>) {
  const target = await TARGETS[name]();
  try {
    const { violations } = await torture(target, { ...options, seconds: 100, allRelease1: true });
    const violation = violations.find(({ rule }) => rule === options.stopAt);
    assert.ok(violation, `the run broke only these rules: ${violations.map(({ rule }) => rule)}`);
    return violation;
  } finally {
    await Promise.all(target.servers.map((server) => server.kill()));
  }
}

test('the rush profile catches release 1 losing locks under overload, with no fault at all', async () => {
  const { message } = await catches('postgres-lease', {
    profile: 'rush',
    seed: 1,
    faults: [],
    stopAt: 'healthy holder',
  });
  assert.match(message, /could not be renewed in time/);
});

test('a planned Sentinel failover catches release 1 granting a lock on both primaries', async () => {
  // A worker whose link is reset asks Sentinel again and moves. The others stay on the old primary.
  const faults = ['planned failover', 'link reset'];
  const { holds } = await catches('redis-sentinel', { seed: 1, faults, stopAt: 'exclusion' });
  assert.ok(new Set(holds.map(({ worker }) => worker)).size > 1);
});

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { seededStore } from './seeded-store.ts';

const LEASE_MS = 3000;

/** Holds a lock for ten leases while others wait, and returns what went wrong. */
async function holdAgainst(t, seed: number, waiters: number, roundTripMs: number): Promise<string[]> {
  const { scheduler, network, server, connect } = seededStore(t, seed, LEASE_MS);
  network.latencyMs = roundTripMs;
  const troubles: string[] = [];
  const onEvent = ({ type }) => ['lost', 'retried', 'renewal-failed'].includes(type) && troubles.push(type);
  const clients = Array.from({ length: 1 + waiters }, () => connect(0, { onEvent }));
  const [holder, ...others] = clients;
  const queue = () => Promise.allSettled(others.map((locks) => locks.mutex('x').acquire()));
  holder.mutex('x').acquire().then(queue);
  await scheduler.runUntil(() => false, 10 * LEASE_MS);
  const seen = [...troubles];
  assert.ok(server.leftovers().length > 0, 'nobody took the lock');
  for (const locks of clients) locks.close();
  await scheduler.runUntil(() => false, 10 * LEASE_MS);
  return seen;
}

for (const [waiters, roundTripMs] of [
  [1, 200],
  [3, 200],
  [6, 100],
  [20, 200],
  [60, 100],
]) {
  test(`a holder outlasts ${waiters} waiting clients, ${roundTripMs} ms from the store`, async (t) => {
    for (let seed = 1; seed <= Math.min(20, 120 / waiters); seed++)
      assert.deepEqual(await holdAgainst(t, seed, waiters, roundTripMs), [], `seed ${seed}`);
  });
}

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { createLocks } from '../../../src/index.ts';
import { Random } from '../torture/random.ts';
import { Network, newClient } from './network.ts';
import { Scheduler } from './scheduler.ts';
import { StoreServer } from './servers/lease.ts';

const LEASE_MS = 3000;

/** Holds a lock for ten leases while others wait, and returns what went wrong. */
async function holdAgainst(waiters: number, roundTripMs: number, random: Random): Promise<string[]> {
  const scheduler = new Scheduler();
  const network = new Network(scheduler, random, LEASE_MS);
  network.latencyMs = roundTripMs;
  const server = new StoreServer({ network });
  const time = { now: () => scheduler.now, at: (timeMs, fire) => scheduler.at(timeMs, fire) };
  const troubles: string[] = [];
  const onEvent = ({ type }) => ['lost', 'retried', 'renewal-failed'].includes(type) && troubles.push(type);
  const clients = Array.from({ length: 1 + waiters }, () => {
    const open = (context) => server.open(context, newClient('client'));
    return createLocks({ name: 'simulated', time, open }, { lease: LEASE_MS, onEvent });
  });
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
    for (let seed = 1; seed <= Math.min(20, 120 / waiters); seed++) {
      const random = new Random(seed);
      t.mock.method(Math, 'random', random.next);
      assert.deepEqual(await holdAgainst(waiters, roundTripMs, random), [], `seed ${seed}`);
    }
  });
}

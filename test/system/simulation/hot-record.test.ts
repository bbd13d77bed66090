import assert from 'node:assert/strict';
import { test } from 'node:test';
import { seededStore } from './seeded-store.ts';

const LEASE_MS = 6000;
const SEEDS = 6;

/** Runs `body` once for each seed, on a store with conditional writes, and closes its clients. */
async function onEachSeed(t, body) {
  for (let seed = 1; seed <= SEEDS; seed++) {
    const { scheduler, clients, connect } = seededStore(t, seed, LEASE_MS);
    const finish = async (work) => {
      let isSettled = false;
      work.finally(() => (isSettled = true)).catch(() => {});
      assert.ok(await scheduler.runUntil(() => isSettled, 10 * LEASE_MS), `seed ${seed} did not finish`);
      return work;
    };
    /** Has `length` near clients repeat `call` for a while, and returns how long the slowest call took. */
    const repeat = async (forMs, length, call) => {
      const endAt = scheduler.now + forMs;
      let longestMs = 0;
      const loop = async (lock) => {
        for (let startedAt = scheduler.now; startedAt < endAt; startedAt = scheduler.now) {
          await call(lock);
          longestMs = Math.max(longestMs, scheduler.now - startedAt);
        }
      };
      await finish(Promise.all(Array.from({ length }, () => loop(connect().readWrite('x')))));
      return longestMs;
    };
    try {
      await body({ seed, scheduler, connect, finish, repeat });
    } finally {
      await finish(Promise.all(clients.map((locks) => locks.close())));
    }
  }
}

const read = (lock) => lock.read.run(() => {});
// A caller who meets a conflict at every attempt to join the queue gets no answer in time.
const giveUp = (lock) => assert.rejects(lock.write.acquire({ timeout: 10 }), { code: /TIMEOUT|UNAVAILABLE/ });

for (const [title, mode, call, options] of [
  ['readers', 'read', read],
  ['waiters who give up', 'write', giveUp],
  ['readers, with the longest margin', 'read', read, { margin: LEASE_MS / 2 }],
  ['readers, renewing as seldom as it may', 'read', read, { renewEvery: LEASE_MS / 2 }],
]) {
  test(`a holder 100 ms from the store keeps its lease among ${title}`, (t) =>
    onEachSeed(t, async ({ seed, connect, finish, repeat }) => {
      const held = await finish(connect(50, options).readWrite('x')[mode].acquire());
      await repeat(1.5 * LEASE_MS, 4, call);
      assert.equal(held.signal.reason, undefined, `seed ${seed}`);
    }));
}

test('readers who never renew delay a try by one pause at most, and do not fail it', (t) =>
  onEachSeed(t, async ({ seed, scheduler, connect, finish, repeat }) => {
    // They are so close together that one pause begins before the last has ended.
    const lock = connect().readWrite('x');
    for (let n = 0; n < 6; n++) {
      await finish(lock.read.acquire().then((held) => held.detach()));
      await scheduler.runUntil(() => false, 300);
    }
    const longestMs = await repeat(LEASE_MS, 1, async ({ read }) =>
      assert.ok((await read.tryRun(() => {})).ran),
    );
    assert.ok(longestMs < 600, `seed ${seed}: ${longestMs} ms`);
  }));

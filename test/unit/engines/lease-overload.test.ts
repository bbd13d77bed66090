// The lease engine at full size, on virtual time: nothing here depends on the machine's speed.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { storeEngine } from '../../../src/engines/lease/index.ts';
import { createLocks } from '../../../src/index.ts';
import '../../support/seeded.ts';
import { Scheduler } from '../../system/simulation/scheduler.ts';

const HOUR_MS = 3_600_000;

/** A store that cannot push, behind a link. Each client has a pool of connections, with one request on each at a time. */
function slowStore({ roundTripMs = 20, connections = 64, maxRecordBytes = undefined } = {}) {
  const timers = new Scheduler();
  const time = { now: () => timers.now, at: (timeMs, fire) => timers.at(timeMs, fire) };
  const records = new Map();
  const counts = { reads: 0, writes: 0, conflicts: 0, bytes: 0, lost: 0 };
  let stalledUntil = 0;
  let lastVersion = 0;
  const snapshot = (key) => ({ stored: records.get(key), now: timers.now });

  function openStore() {
    const freeAt = Array(connections).fill(0);
    let requests = 0;
    const send = (serve) =>
      new Promise<never>((resolve) => {
        const connection = requests++ % connections;
        const sentAt = Math.max(timers.now, freeAt[connection], stalledUntil);
        freeAt[connection] = sentAt + roundTripMs;
        timers.at(sentAt + roundTripMs / 2, () => {
          const answer = serve();
          timers.after(roundTripMs / 2, () => resolve(answer));
        });
      });
    return {
      maxRecordBytes,
      ready: async () => {},
      close: async () => {},
      nextToken: () => send(() => ++lastVersion),
      async *scan(prefix) {
        for (const key of records.keys()) if (key.startsWith(prefix)) yield { key, ...snapshot(key) };
      },
      read: (key) =>
        send(() => {
          counts.reads++;
          counts.bytes += records.get(key)?.body.length ?? 0;
          return snapshot(key);
        }),
      write: (key, version, { body }) =>
        send(() => {
          counts.writes++;
          counts.bytes += body?.length ?? 0;
          const applied = records.get(key)?.version === version;
          if (!applied) counts.conflicts++;
          if (applied && body === undefined) records.delete(key);
          else if (applied) records.set(key, { body, version: `${++lastVersion}`, writtenAt: timers.now });
          return { applied, current: snapshot(key) };
        }),
    };
  }

  return {
    timers,
    records,
    counts,
    open(options = {}) {
      const onEvent = ({ type }) => type === 'lost' && counts.lost++;
      const open = (context) => storeEngine(context, openStore());
      return createLocks({ name: 'slow', time, open }, { onEvent, ...options });
    },
    stall(forMs: number) {
      stalledUntil = timers.now + forMs;
    },
    pass: (forMs: number) => timers.runUntil(() => false, forMs),
    async finish<T>(work: Promise<T>): Promise<T> {
      let isSettled = false;
      const settle = () => (isSettled = true);
      work.then(settle, settle);
      assert.ok(await timers.runUntil(() => isSettled, HOUR_MS), 'the work never finished');
      return work;
    },
  };
}

function times<T>(count: number, task: (index: number) => T) {
  return Promise.all(Array.from({ length: count }, (_, index) => task(index)));
}

test('10,000 calls at once finish at 80% of the paced rate or more, and an idle lock is kept', async () => {
  async function msForEachCall(callers: number, callsEach: number) {
    const { open, finish, timers, counts } = slowStore({ connections: 8 });
    const locks = open({ lease: '6s' });
    const idle = await finish(locks.mutex('idle').acquire());
    const startedAt = timers.now;
    await finish(
      times(callers, async (caller) => {
        for (let call = 0; call < callsEach; call++) await locks.mutex(`${caller}-${call}`).run(() => {});
      }),
    );
    assert.ok(idle.isHeld());
    assert.equal(counts.lost, 0);
    return (timers.now - startedAt) / (callers * callsEach);
  }
  const [paced, burst] = [await msForEachCall(50, 20), await msForEachCall(10_000, 1)];
  assert.ok(paced / burst >= 0.8, `${burst} ms for each call, against ${paced}`);
});

test('10,000 held leases outlast a stall of 8 s, and no queued renewal is repeated', async () => {
  const { open, finish, pass, stall, counts } = slowStore();
  const locks = open();
  await finish(times(10_000, (n) => locks.mutex(`${n}`).acquire()));
  await pass(6000);
  counts.writes = 0;
  stall(8000);
  await pass(26_000);
  assert.equal(counts.lost, 0);
  assert.ok(counts.writes < 31_000, `${counts.writes} writes for three rounds of renewals`);
});

test('nothing is sent for callers who gave up while queued, not even a release', async () => {
  const { open, finish, pass, counts, records } = slowStore();
  const locks = open();
  const controller = new AbortController();
  const { signal } = controller;
  const calls = times(2000, (n) => assert.rejects(locks.mutex(`${n}`).acquire({ signal })));
  await pass(5);
  controller.abort();
  await finish(calls);
  await pass(5000);
  assert.equal(counts.reads + counts.writes, 2 * 64);
  assert.equal(records.size, 0);
});

test('ten times the readers cost about ten times the bytes, whenever they were granted', async () => {
  async function bytesFor(readers: number) {
    const { open, finish, pass, counts, records } = slowStore();
    const { read } = open().readWrite('x');
    const holds = [];
    for (let group = 0; group < 10; group++) {
      holds.push(...(await finish(times(readers / 10, () => read.tryAcquire()))));
      await pass(900);
    }
    await pass(20_000);
    const writesBefore = counts.writes;
    await pass(60_000);
    assert.ok(counts.writes - writesBefore <= 24, `${counts.writes - writesBefore} writes in six renewals`);
    await finish(Promise.all(holds.map((held) => held.release())));
    assert.deepEqual([counts.lost, records.size], [0, 0]);
    return counts.bytes;
  }
  const ratio = (await bytesFor(500)) / (await bytesFor(50));
  assert.ok(ratio < 13, `${ratio} times the bytes`);
});

test('5,000 tries on a free semaphore are all granted, in a few writes', async () => {
  const { open, finish, counts } = slowStore();
  const semaphore = open().semaphore('x', { limit: 5000 });
  const permits = await finish(times(5000, () => semaphore.tryAcquire()));
  assert.ok(permits.every(Boolean));
  assert.ok(counts.writes <= 3, `${counts.writes} writes`);
});

for (const maxRecordBytes of [undefined, 100_000]) {
  test(`a holder that would take the record past ${maxRecordBytes ?? '1 MiB'} is refused, and the rest keep theirs`, async () => {
    const { open, finish, pass, counts, records } = slowStore({ maxRecordBytes });
    const { read, write } = open().readWrite('x');
    const note = 'é'.repeat(500);
    const outcomes = await finish(
      Promise.allSettled(Array.from({ length: 1200 }, () => read.acquire({ note }))),
    );
    const refusals = outcomes.filter((outcome) => outcome.status === 'rejected');
    assert.ok(refusals.length > 0);
    for (const { reason } of refusals) assert.match(reason.message, /is full, with \d+ holders/);
    await assert.rejects(finish(write.acquire({ note, timeout: 500 })), { code: 'TIMEOUT' });
    await pass(60_000);
    const [{ body }] = records.values();
    const share = Buffer.byteLength(body) / (maxRecordBytes ?? 2 ** 20);
    assert.ok(share > 0.8 && share <= 1, `the record has ${share} of its room`);
    assert.equal(counts.lost, 0);
  });
}

test('a waiter has a lease of 30 s at most, and its own once it is granted', async () => {
  const { open, finish, pass, records } = slowStore();
  const leases = () => {
    const { holders, waiters } = JSON.parse([...records.values()][0].body);
    return [...holders, ...waiters].map(({ leaseMs }) => leaseMs);
  };
  const first = await finish(open({ lease: '1h' }).mutex('x').acquire());
  const waiting = open({ lease: '24h', margin: '5m' }).mutex('x').acquire();
  await pass(100_000);
  assert.deepEqual(leases(), [HOUR_MS, 30_000]);
  await finish(first.release());
  const second = await finish(waiting);
  assert.deepEqual(leases(), [24 * HOUR_MS]);
  await pass(HOUR_MS);
  assert.ok(second.isHeld());
});

test('list() passes over records that it cannot read, unless they are in its namespace', async () => {
  const { open, finish, records } = slowStore();
  const locks = open({ namespace: 'ours' });
  const names = async () => {
    const found = [];
    for await (const { name } of locks.list()) found.push(name);
    return found;
  };
  const plant = (body) => records.set(`lock.${records.size}`, { body, version: '1', writtenAt: 0 });
  plant('{"v":2,"namespace":"theirs"}');
  plant('not JSON');
  await finish(locks.mutex('x').acquire());
  assert.deepEqual(await finish(names()), ['x']);
  plant('{"v":2,"namespace":"ours"}');
  await assert.rejects(finish(names()), /upgrade holdfast/);
});

test('16 processes that poll pass a lock on in a few round trips', async () => {
  const { open, finish, timers } = slowStore({ roundTripMs: 0.5 });
  await finish(
    times(16, async () => {
      const mutex = open().mutex('x');
      for (let round = 0; round < 20; round++) await mutex.run(() => {});
    }),
  );
  const perSecond = (320 * 1000) / timers.now;
  assert.ok(perSecond > 250, `${perSecond} grants a second`);
});

for (const processes of [1, 2, 4]) {
  test(`among ${processes} × 50 callers, a release and the next local waiter each take one write, whose guess is right`, async () => {
    const { open, finish, timers, counts } = slowStore({ roundTripMs: 0.5 });
    const work = () => new Promise<void>((resolve) => timers.after(1, resolve));
    await finish(
      times(processes, () => {
        const mutex = open().mutex('x');
        return times(50, () => mutex.run(work));
      }),
    );
    // The processes conflict only as they first arrive.
    assert.ok(counts.conflicts < 5 * processes, `${counts.conflicts} conflicts`);
    assert.ok(counts.writes - counts.conflicts <= 100 * processes, `${counts.writes} writes`);
  });
}

test('once its waiters have gone, a lock takes one write to acquire and one to release', async () => {
  const { open, finish, counts } = slowStore();
  const mutex = open().mutex('x');
  await finish(times(3, () => mutex.run(() => {})));
  Object.assign(counts, { reads: 0, writes: 0 });
  await finish(mutex.run(() => {}));
  assert.deepEqual([counts.reads, counts.writes], [0, 2]);
});

test('behind a long hold, waiters poll no faster than the polling interval', async () => {
  const { open, finish, pass, counts } = slowStore({ roundTripMs: 0.5 });
  const held = await finish(open().mutex('x').acquire());
  const waiters = times(8, () =>
    open()
      .mutex('x')
      .run(() => {}),
  );
  await pass(10_000);
  // With jitter, an interval of 50 ms averages 37.5.
  assert.ok(counts.reads < (8 * 10_000) / 37.5, `${counts.reads} reads`);
  await finish(Promise.all([held.release(), waiters]));
});

test('a request that joins a batch is not refused on the strength of an earlier read', async () => {
  const { open, finish, pass, records } = slowStore();
  const [here, there] = [open(), open()];
  const id = (await finish(there.mutex('x').acquire())).detach();
  const [[key, record]] = records;
  records.clear();
  const unknown = here.detached('x', `${id.slice(0, -1)}${id.endsWith('0') ? 1 : 0}`).release();
  // The read has found nothing, and its answer is on the way back when the hold is granted.
  await pass(15);
  records.set(key, record);
  assert.deepEqual(await finish(Promise.all([unknown, here.detached('x', id).release()])), [false, true]);
  assert.equal(records.size, 0);
});

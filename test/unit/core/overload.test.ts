import assert from 'node:assert/strict';
import { type TestContext, test } from 'node:test';
import type { Context, Engine, Grant } from '../../../src/core/contracts.ts';
import { Lease } from '../../../src/core/liveness.ts';
import { URGENT } from '../../../src/core/scheduler.ts';
import type { Store } from '../../../src/core/store.ts';
import { sweeper } from '../../../src/core/sweeper.ts';
import { createLocks } from '../../../src/index.ts';
import { fails, pending, times } from '../../../src/testing/rig/expect.ts';
import { Clock } from '../../../src/util/clock.ts';
import { fakeableTime } from '../../../src/util/time.ts';
import { fakeTime, pair, settle } from '../recipes/support.ts';

const ROUND_TRIP_MS = 100;
const IN_FLIGHT = 4;

/** Locks on a server that grants everything, and answers `IN_FLIGHT` requests in each round trip. */
function onSlowServer(t: TestContext) {
  const advance = fakeTime(t);
  const server = {
    stalledUntil: 0,
    /** Requests for which this returns `true` are never answered. */
    drops: (_request: string) => false,
    received: [] as string[],
    held: new Set<unknown>(),
  };
  const events: string[] = [];

  function open(context: Context): Engine {
    const { clock, scheduler } = context;
    async function send(request: string): Promise<true> {
      server.received.push(request);
      if (server.drops(request)) await new Promise(() => {});
      await clock.sleep(Math.max(ROUND_TRIP_MS, server.stalledUntil - clock.now()));
      return true;
    }
    const acquire: Engine['acquire'] = ({ resource: { name }, leaseMs = 30_000 }, wait) => {
      const request = async () => {
        const sentAt = clock.now();
        await send(`acquire ${name}`);
        server.held.add(name);
        const liveness = new Lease(context, leaseMs, sentAt, () => send(`renew ${name}`));
        const release = async () => {
          liveness.stop();
          await scheduler.run(() => send(`release ${name}`), URGENT);
          return server.held.delete(name);
        };
        return { liveness, release } as unknown as Grant;
      };
      return scheduler.run(request, { isWanted: () => !wait.abandoned });
    };
    return { capabilities: new Set(), acquire, close: async () => {} } as unknown as Engine;
  }

  const backend = { name: 'slow', time: fakeableTime(), maxInFlight: IN_FLIGHT, open };
  const locks = createLocks(backend, { onEvent: ({ type }) => events.push(type) });
  // A call that is still pending when fake time stops would keep the process alive.
  t.after(async () => {
    void locks.close({ grace: 0 });
    await advance(30_000, ROUND_TRIP_MS);
  });
  return {
    locks,
    server,
    run: (ms: number) => advance(ms, ROUND_TRIP_MS / 2),
    sent: (kind: string) => server.received.filter((request) => request.startsWith(kind)).length,
    reported: (type: string) => events.filter((event) => event === type).length,
  };
}

test('a stall loses no lease, and repeats only the renewals that were in flight', async (t) => {
  const { locks, server, run, sent } = onSlowServer(t);
  const acquired = times(200, (n) => locks.mutex(`${n}`).acquire());
  await run(9000);
  server.stalledUntil = 18_000;
  await run(16_000);
  assert.ok((await acquired).every((held) => held.isHeld()));
  assert.ok(sent('renew') >= 200 && sent('renew') <= 200 + 2 * IN_FLIGHT, `${sent('renew')} renewals`);
});

test('a renewal that hangs in flight is overtaken', async (t) => {
  const { locks, server, run, sent } = onSlowServer(t);
  server.drops = (request) => request === 'renew x' && sent('renew') === 1;
  const acquired = locks.mutex('x').acquire({ lease: 3000 });
  await run(4000);
  assert.equal((await acquired).isHeld(), true);
});

test('time in the queue counts against neither a try nor a first answer', async (t) => {
  const { locks, run } = onSlowServer(t);
  const tries = times(500, (n) => locks.mutex(`${n}`).tryAcquire({ lease: '10m' }));
  const timed = locks.mutex('last').acquire({ timeout: 50 });
  await run(13_000);
  assert.ok((await tries).every((held) => held !== null));
  assert.equal((await timed).isHeld(), true);
});

test('other traffic does not extend the deadline of a request that is stuck', async (t) => {
  const { locks, server, run } = onSlowServer(t);
  server.drops = (request) => request === 'acquire stuck';
  const stuck = pending(locks.mutex('stuck').acquire({ timeout: 1000 }));
  void locks.mutex('renewing').acquire({ lease: 900 });
  await run(1150);
  assert.equal(stuck.settled, true);
  await fails('UNAVAILABLE', stuck.result);
});

test('a queued request is not sent once its caller has gone', async (t) => {
  const { locks, run, sent } = onSlowServer(t);
  const stop = new AbortController();
  const calls = times(100, (n) => locks.mutex(`${n}`).acquire({ signal: stop.signal }).catch(String));
  stop.abort();
  await run(1000);
  await calls;
  assert.deepEqual([sent('acquire'), sent('release')], [IN_FLIGHT, IN_FLIGHT]);
});

test('close() stays while releases are landing', async (t) => {
  const { locks, server, run, reported } = onSlowServer(t);
  void times(400, (n) => locks.mutex(`${n}`).acquire({ lease: '10m' }));
  await run(10_100);
  const leftAtClose = locks.close({ grace: '60s' }).then(() => server.held.size);
  await run(10_100);
  assert.deepEqual([await leftAtClose, reported('released')], [0, 400]);
});

test('close() gives up soon after its grace, however many releases are left', async (t) => {
  const { locks, server, run, reported } = onSlowServer(t);
  void times(400, (n) => locks.mutex(`${n}`).acquire({ lease: '10m' }));
  await run(10_100);
  const closed = pending(locks.close({ grace: '1s' }));
  await run(3100);
  assert.equal(closed.settled, true);
  assert.ok(server.held.size > 0);
  assert.equal(reported('released'), 400 - server.held.size);
});

test('a release that goes unanswered is reported as lost, and not as released', async (t) => {
  const { locks, server, run, reported } = onSlowServer(t);
  server.drops = (request) => request.startsWith('release');
  const released = locks.mutex('x').run(() => 'done');
  await run(5200);
  assert.deepEqual([await released, reported('released'), reported('lost')], ['done', 0, 1]);
});

test('the recipes keep a bounded number of requests in flight, and drop those nobody wants', async (t) => {
  const { a, store } = pair(t);
  const read = store.read.bind(store);
  const seen = { inFlight: 0, peak: 0, reads: 0 };
  t.mock.method(store, 'read', async (key: string) => {
    seen.reads++;
    seen.peak = Math.max(seen.peak, ++seen.inFlight);
    await settle();
    seen.inFlight--;
    return read(key);
  });
  const take = (name: string, signal?: AbortSignal) =>
    a.rateLimiter(name, { limit: 1, per: '1m' }).take({ signal });
  await Promise.all([times(300, (n) => take(`${n}`)), times(300, (n) => a.guarded(`${n}`).read())]);
  assert.equal(seen.reads, 600);
  assert.ok(seen.peak < 300, `${seen.peak} at once`);

  const stop = new AbortController();
  const abandoned = times(1000, (n) => take(`late ${n}`, stop.signal).catch(String));
  await settle();
  stop.abort();
  await abandoned;
  await take('last');
  assert.ok(seen.reads <= 601 + 2 * seen.peak, `${seen.reads} reads`);
});

test('a sweep goes on until the store has nothing more to delete', async () => {
  let expired = 50_000;
  const sweep = async () => {
    expired = Math.max(0, expired - 1000);
    return expired > 0;
  };
  sweeper({ sweep } as unknown as Store, { clock: new Clock(), background() {} })(1000);
  await settle();
  assert.equal(expired, 0);
});

for (const timers of ['real', 'fake']) {
  test(`a loop of calls in memory lets the event loop turn, under ${timers} timers`, async (t) => {
    const { a, b } = pair(t);
    const realSetImmediate = setImmediate;
    if (timers === 'fake') t.mock.timers.enable({ apis: ['setTimeout', 'setImmediate', 'Date'] });
    await b.mutex('busy').acquire();
    const calls = {
      run: () => a.mutex('x').run(() => {}),
      tryAcquire: () => a.mutex('busy').tryAcquire(),
      take: () => a.rateLimiter('x', { limit: 1e9, per: 1 }).take(),
      read: () => a.guarded('x').read(),
    };
    for (const [name, call] of Object.entries(calls)) {
      let hasTurned = false;
      realSetImmediate(() => {
        hasTurned = true;
      });
      for (let n = 0; n < 3000 && !hasTurned; n++) await call();
      assert.ok(hasTurned, name);
    }
  });
}

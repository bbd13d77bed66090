// Two outside back ends, written against release 1's `holdfast/testing`. Do not adapt them to later releases.
import assert from 'node:assert/strict';
import { createLocks } from 'holdfast';
import {
  type Backend,
  type Cancel,
  type Claim,
  type Clock,
  type Context,
  type Engine,
  type Grant,
  type Inbox,
  Lease,
  type LeaseStore,
  Liveness,
  outage,
  refusal,
  type Stored,
  storeEngine,
  type TimeSource,
  type Wait,
} from 'holdfast/testing';

const records = new Map<string, Stored>();
const inboxes = new Map<string, Inbox>();
let counter = 0;

function openStore(): LeaseStore {
  const snapshot = (key: string) => ({ stored: records.get(key), now: Date.now() });
  return {
    pollMs: 3_600_000,
    ready: async () => {},
    read: async (key) => snapshot(key),
    async write(key, version, { body, message }) {
      if (records.get(key)?.version !== version) return { applied: false };
      if (body === undefined) records.delete(key);
      else records.set(key, { body, version: `${++counter}`, writtenAt: Date.now() });
      for (const inbox of inboxes.values()) {
        if (message) inbox.receive(message);
        else if (body === undefined) inbox.nudge(key);
      }
      return { applied: true };
    },
    listen(inbox) {
      inboxes.set(inbox.address, inbox);
      return true;
    },
    nextToken: async () => ++counter,
    async *scan(prefix) {
      for (const key of records.keys()) if (key.startsWith(prefix)) yield { key, ...snapshot(key) };
    },
    sweep: async () => {},
    close: async () => {},
  };
}

const taken = new Set<string>();
const waits = new Set<Wait>();
let failures = 1;

/** An engine with a waiting loop of its own. */
function openEngine(context: Context): Engine {
  const clock: Clock = context.clock;
  async function take(key: string): Promise<boolean> {
    await clock.sleep(1);
    if (failures-- > 0) throw outage('starting up');
    return !taken.has(key) && Boolean(taken.add(key));
  }
  function grant({ resource, leaseMs = 30_000 }: Claim, sentAt: number): Grant {
    const lease = new Lease(context, leaseMs, sentAt, async () => taken.has(resource.key));
    assert.ok(Lease.isFresh(context, lease.lengthMs, sentAt) && lease.remainingMs > lease.marginMs);
    return {
      liveness: lease,
      renew: (lengthMs) => lease.renew(lengthMs),
      fence: async () => ++counter,
      upgrade: () => Promise.reject(refusal('it has one mode')),
      downgrade: async () => {},
      async release() {
        lease.stop();
        for (const wait of waits) wait.wake();
        return taken.delete(resource.key);
      },
    };
  }
  return {
    capabilities: new Set(['fence'] as const),
    ready: () => clock.within(1000, clock.sleep(1), () => Promise.reject(outage('no answer'))),
    async acquire(claim, wait) {
      assert.ok(wait.elapsedMs >= 0 && wait.startedAt <= clock.now() && !wait.abandoned);
      assert.equal(wait.isTry, wait.remainingMs === 0);
      const stop: Cancel = wait.onOver(() => waits.delete(wait));
      waits.add(wait);
      try {
        for (;;) {
          const sentAt = clock.now();
          try {
            if (await wait.unlessAbandoned(take(claim.resource.key))) return grant(claim, sentAt);
          } catch (error) {
            await wait.retry(error);
            continue;
          }
          wait.blocked(context.owner);
          if (wait.over) return null;
          await wait.sleep(context.pollMs ?? Infinity);
        }
      } finally {
        stop();
        context.background(Promise.resolve(waits.delete(wait)));
      }
    },
    inspect: async () => ({ holders: [] }),
    async *list() {},
    forceRelease: async () => 0,
    close: async () => {},
  };
}

const time: TimeSource = {
  now: () => performance.now(),
  at(timeMs, fire) {
    const timer = setTimeout(fire, timeMs - performance.now());
    return () => clearTimeout(timer);
  },
};
const backends: Backend[] = [
  { name: 'store', open: (context) => storeEngine(context, openStore()) },
  {
    name: 'engine',
    open: openEngine,
    time,
    setup: { diagnose: async () => [{ check: 'all', level: 'ok', message: 'fine' }] },
  },
];

for (const backend of backends) {
  let onWaiting = (): void => {};
  const waiting = new Promise<void>((resolve) => {
    onWaiting = resolve;
  });
  const mine = createLocks(backend);
  const theirs = createLocks(backend, {
    lease: '1h',
    onEvent: ({ type }) => type === 'waiting' && onWaiting(),
  });
  await mine.ready();
  const held = await mine.mutex('job').acquire();
  const token = await held.fence();
  await held.renew();
  const next = theirs.mutex('job').run((successor) => successor.fence(), { timeout: '20s' });
  await waiting;
  assert.equal(await createLocks(backend).mutex('job').tryAcquire(), null);
  assert.equal(await held.release(), true);
  assert.ok((await next) > token);
  await Promise.all([mine.close(), theirs.close()]);
}

const liveness = new Liveness();
const reasons: string[] = [];
liveness.watch({ lost: ({ reason }) => reasons.push(reason) });
liveness.watch({ lost: () => reasons.push('not watching'), renewalFailed: () => {} }).leave();
liveness.lose('gone', new Error('why'));
assert.deepEqual([reasons, liveness.check()?.reason], [['gone'], 'gone']);
console.log('ok');

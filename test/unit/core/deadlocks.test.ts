import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { type TestContext, test } from 'node:test';
import { memory } from '../../../src/backends/memory/index.ts';
import type { Backend } from '../../../src/core/contracts.ts';
import { transientError } from '../../../src/core/errors.ts';
import type { Store } from '../../../src/core/store.ts';
import { createLocks, type Lock, type Locks, type Options } from '../../../src/index.ts';
import { fails } from '../../../src/testing/rig/expect.ts';
import { track } from '../../support/virtual-time.ts';
import { deferred, fakeTime } from '../recipes/support.ts';

function setUp(t: TestContext) {
  const tick = fakeTime(t);
  const backend = memory({ name: randomUUID() });
  const start = deferred();
  const cutOff = new Set<string>();
  const requests = { count: 0 };
  let store: Store;
  function client(owner: string, options?: Options): Locks {
    const open: Backend['open'] = (context) => {
      const engine = backend.open(context);
      store = engine.store;
      const counted =
        (method: 'read' | 'write') =>
        async (...args: unknown[]) => {
          requests.count++;
          if (cutOff.has(owner)) throw transientError('cut off');
          return engine.store[method](...args);
        };
      return { ...engine, store: { ...engine.store, read: counted('read'), write: counted('write') } };
    };
    const locks = createLocks({ ...backend, open }, { detectDeadlocks: true, owner, ...options });
    t.after(() => void locks.close({ grace: 0 }));
    return locks;
  }
  return {
    client,
    cutOff,
    requests,
    /** Holds `outer`, and does `inner` once every caller has its outer lock. */
    nest: (outer: Lock<unknown>, inner: Lock<unknown> | ((held) => unknown)) =>
      track(
        outer.run((held) => start.promise.then(() => ('run' in inner ? inner.run(() => {}) : inner(held)))),
      ),
    async advance(ms: number): Promise<void> {
      await tick(0);
      start.resolve();
      await tick(ms, 50);
    },
    async records(): Promise<string[]> {
      const keys: string[] = [];
      for await (const { key } of store.scan('waits.')) keys.push(key);
      return keys;
    },
  };
}

const outcomes = (calls: ReturnType<typeof track>[]) => calls.map(({ state, error }) => error?.code ?? state);
const oneVictim = (calls: ReturnType<typeof track>[]) =>
  assert.deepEqual(outcomes(calls).sort(), ['DEADLOCK', ...calls.slice(1).map(() => 'resolved')]);

test('asking for its own lock fails at once, unless the request can be granted or is a try', async (t) => {
  const locks = setUp(t).client('p');
  const { read, write } = locks.readWrite('a');
  const pool = locks.semaphore('a', { limit: 2 });
  await write.run(async () => {
    assert.equal((await fails('DEADLOCK', write.run(assert.fail))).lockName, 'a');
    await fails('DEADLOCK', read.acquire());
    await fails('DEADLOCK', locks.guarded('a').update(assert.fail));
    await fails('DEADLOCK', locks.all([locks.mutex('0'), write]).run(assert.fail));
    assert.equal(await write.tryAcquire(), null);
  });
  await read.run(() => read.run(() => fails('DEADLOCK', write.acquire())));
  await pool.run(() => pool.run(() => fails('DEADLOCK', pool.acquire())));
});

for (const size of [2, 3, 5]) {
  for (const count of new Set([1, 2, size])) {
    test(`one of a cycle of ${size} in ${count} clients fails, and not the waiter behind it`, async (t) => {
      const { client, nest, advance, records } = setUp(t);
      const clients = Array.from({ length: count }, (_, n) => client(`p${n}`));
      const calls = Array.from({ length: size }, (_, n) =>
        nest(clients[n % count].mutex(`l${n}`), clients[n % count].mutex(`l${(n + 1) % size}`)),
      );
      const bystander = client('bystander');
      const behind = nest(bystander.mutex('other'), bystander.mutex('l0'));
      await advance(2500);
      oneVictim(calls);
      assert.equal(behind.state, 'resolved');
      const { message } = calls.find(({ error }) => error).error;
      for (let n = 0; n < size; n++) assert.ok(message.includes(`"l${n}"`), message);
      assert.deepEqual(await records(), []);
    });
  }
}

test('a long chain is never failed, and costs nothing for a second', async (t) => {
  const { client, nest, advance, records, requests } = setUp(t);
  const clients = [client('p'), client('q'), client('r')];
  const done = deferred();
  const calls = Array.from({ length: 30 }, (_, n) =>
    nest(clients[n % 3].mutex(`l${n}`), n === 29 ? () => done.promise : clients[n % 3].mutex(`l${n + 1}`)),
  );
  await advance(950);
  assert.equal(requests.count, 0);
  await advance(40_000);
  assert.equal((await records()).length, 1);
  done.resolve();
  await advance(500);
  assert.deepEqual([new Set(outcomes(calls)), await records()], [new Set(['resolved']), []]);
});

test('a wait that has ended, but is still listed, completes no cycle', async (t) => {
  const { client, nest, advance, cutOff } = setUp(t);
  const [p, q] = [client('p'), client('q')];
  const [ask, done] = [deferred(), deferred()];
  const calls = [
    nest(p.mutex('a'), () =>
      p
        .mutex('b')
        .tryRun(assert.fail, { timeout: 1500 })
        .then(() => done.promise),
    ),
    nest(q.mutex('b'), () => ask.promise.then(() => q.mutex('a').run(() => {}))),
  ];
  await advance(1200);
  cutOff.add('p');
  ask.resolve();
  await advance(20_000);
  done.resolve();
  await advance(500);
  assert.deepEqual(outcomes(calls), ['resolved', 'resolved']);
});

test('a cycle is found after an outage of the store, and within one client during it', async (t) => {
  const { client, nest, advance, cutOff } = setUp(t);
  const [p, q] = [client('p'), client('q')];
  cutOff.add('p');
  const local = [nest(p.mutex('a'), p.mutex('b')), nest(p.mutex('b'), p.mutex('a'))];
  const across = [nest(p.mutex('c'), p.mutex('d')), nest(q.mutex('d'), q.mutex('c'))];
  await advance(5000);
  oneVictim(local);
  cutOff.clear();
  await advance(3000);
  oneVictim(across);
});

test('a semaphore deadlocks only if no permit can come free', async (t) => {
  const { client, nest, advance } = setUp(t);
  const pools = ['p', 'q', 'r'].map((owner) => client(owner).semaphore('s', { limit: 3 }));
  const ask = deferred();
  const calls = pools.map((pool, n) =>
    nest(pool, n < 2 ? pool : () => ask.promise.then(() => pool.run(() => {}))),
  );
  await advance(10_000);
  assert.deepEqual(outcomes(calls), ['pending', 'pending', 'pending']);
  ask.resolve();
  await advance(2500);
  oneVictim(calls);
});

test('cycles are found through a group that is half taken, an upgrade, and the turns of siblings', async (t) => {
  const { client, nest, advance } = setUp(t);
  const [p, q] = [client('p', { reentrant: true }), client('q')];
  const group = [nest(q.mutex('b'), q.mutex('a')), track(p.all([p.mutex('a'), p.mutex('b')]).run(() => {}))];
  const upgrade = [
    nest(p.all([p.lock('c', 'update'), p.mutex('d')]), ({ holds }) => holds[0].convert('exclusive')),
    nest(q.lock('c', 'shared'), q.mutex('d')),
  ];
  const [e, f] = [p.mutex('e'), p.mutex('f')];
  const siblings = [];
  void p.all([e, f]).run(() => void siblings.push(nest(e, f), nest(f, e)));
  await advance(4000);
  for (const calls of [group, upgrade, siblings]) oneVictim(calls);
});

test('work that has outlived its callback is no longer taken for the holder', async (t) => {
  const { client, nest, advance } = setUp(t);
  const lock = client('p').mutex('a');
  const [later, done] = [deferred(), deferred()];
  const { call } = await lock.run(() => ({ call: track(later.promise.then(() => lock.run(() => {}))) }));
  nest(lock, () => done.promise);
  later.resolve();
  await advance(3000);
  done.resolve();
  await advance(100);
  assert.equal(call.state, 'resolved');
});

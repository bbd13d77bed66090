// Servers: redis

import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { test } from 'node:test';
import { connect } from '../../../src/index.ts';
import { collect, pending, times, until } from '../../../src/testing/rig/expect.ts';
import { startRedis } from '../../support/servers/redis.ts';

const { url, command } = await startRedis();

/** How often the server ran each command during `work`, those inside scripts included. */
async function commandsDuring(work: () => Promise<unknown>): Promise<Record<string, number>> {
  await command('CONFIG', 'RESETSTAT');
  await work();
  const counts = `${await command('INFO', 'commandstats')}`.matchAll(/cmdstat_(\w+):calls=(\d+)/g);
  return Object.fromEntries([...counts].map(([, name, calls]) => [name, Number(calls)]));
}

const open = async (options?) => {
  const locks = await connect(url, { lease: '1h', ...options });
  await locks.mutex(randomUUID()).run(() => {});
  return locks;
};

test('an uncontended hold is one SET, and one script call that runs two commands', async () => {
  await using locks = await open();
  const counts = await commandsDuring(() => locks.mutex('x').run(() => {}));
  assert.deepEqual(counts, { set: 1, evalsha: 1, mget: 1, del: 1 });
});

test('acquisitions, renewals and releases of one tick go in batches', async () => {
  await using locks = await open();
  const { evalsha, zadd } = await commandsDuring(async () => {
    const holds = await times(64, (n) => locks.mutex(`x${n}`).acquire());
    await Promise.all(holds.map((held) => held.renew()));
    await Promise.all(holds.map((held) => held.release()));
  });
  assert.deepEqual({ evalsha, zadd }, { evalsha: 6, zadd: undefined });
});

test('a hand-off costs the same behind 4 waiters as behind 60, and wakes one process', async (t) => {
  // A waiter that wants a longer lease asks for it after the hand-off, which is one more request.
  const clients = await times(61, () => open({ lease: '30s' }));
  t.after(() => Promise.all(clients.map((locks) => locks.close())));
  const [first, ...others] = clients;
  const handOff = async (name: string, waiting: number) => {
    const held = await first.mutex(name).acquire();
    const waiters = others.slice(0, waiting).map((locks) => pending(locks.mutex(name).acquire()).result);
    await until('all wait', async () => (await first.inspect(name)).waiters === waiting);
    await until('all listen', async () => (await command('PUBSUB', 'CHANNELS')).length === waiting);
    await until('all is quiet', async () => !(await commandsDuring(() => command('PING'))).evalsha);
    return commandsDuring(() => Promise.all([held.release(), Promise.race(waiters)]));
  };
  const few = await handOff('few', 4);
  assert.deepEqual([few.evalsha, few.publish], [1, 1]);
  assert.deepEqual(await handOff('many', 60), few);
});

test('list reads many locks a page at a time, and leaves them as they are', async () => {
  await using locks = await open({ namespace: 'many' });
  await times(3000, (n) => locks.mutex(`x${n}`).acquire());
  let listed;
  const { scan, keys, zadd } = await commandsDuring(async () => {
    listed = await collect(locks.list());
  });
  assert.equal(new Set(listed.map(({ name }) => name)).size, 3000);
  assert.deepEqual([listed.length, scan > 6, keys, zadd], [3000, true, undefined, undefined]);
});

// Servers: redis

import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { test } from 'node:test';
import { connectionTo, endpointOfSend } from '../../../src/backends/redis/endpoint.ts';
import { RedisStore } from '../../../src/backends/redis/store.ts';
import { connect } from '../../../src/index.ts';
import { Relay } from '../../../src/testing/relay.ts';
import { collect, pending, times, until } from '../../../src/testing/rig/expect.ts';
import { Clock } from '../../../src/util/clock.ts';
import { keepAlive } from '../../../src/util/keep-alive.ts';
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
    const waiters = others
      .slice(0, waiting)
      .map((locks) => pending(locks.mutex(name).acquire({ lease: '30s' })).result);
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

test("the store's reads and writes of one tick go in batches, and callers share the drawing of tokens", async () => {
  const endpoint = endpointOfSend(([name, ...args]) => command(name, ...args), '');
  const store = new RedisStore(connectionTo(endpoint, new Clock()), 0);
  const keys = Array.from({ length: 64 }, (_, n) => `value.${n}`);
  const burst = async () => {
    await Promise.all(keys.map((key) => store.read(key)));
    await Promise.all(keys.map((key) => store.write(key, undefined, { body: '1', keepMs: 60_000 })));
    assert.equal(new Set(await times(64, () => store.nextToken())).size, 64);
  };
  await keepAlive.during(burst());
  assert.equal((await keepAlive.during(commandsDuring(burst))).evalsha, 5);
  await store.close();
});

test('ten times the readers of one name cost the server ten times the commands', async () => {
  await using locks = await open();
  const commandsFor = async (readers: number) => {
    const { read } = locks.readWrite(`read by ${readers}`);
    const { evalsha, ...counts } = await commandsDuring(async () => {
      const holds = await times(readers, () => read.acquire());
      await Promise.all(holds.map((held) => held.renew()));
      await Promise.all(holds.map((held) => held.release()));
    });
    assert.ok(evalsha <= readers / 8 + 6, `${evalsha} script calls`);
    return Object.values(counts).reduce((sum, count) => sum + count);
  };
  const [few, many] = [await commandsFor(100), await commandsFor(1000)];
  assert.ok(many < 11 * few, `${few} commands, and then ${many}`);
});

test('a burst over a slow link goes in full batches, each request once, and a renewal overtakes it', async () => {
  await using relay = await Relay.start(url);
  await using locks = await connect(relay.url, { lease: '1h' });
  const idle = await locks.mutex('idle').acquire();
  relay.slowReplies(20);
  let granted = 0;
  const { evalsha, set, mget } = await commandsDuring(async () => {
    const burst = times(16_000, (n) => locks.mutex(`burst ${n}`).run(() => granted++));
    await idle.renew();
    assert.ok(granted < 8000, `the renewal came after ${granted} grants`);
    await burst;
  });
  assert.deepEqual({ set, mget }, { set: 16_001, mget: 16_000 });
  assert.ok(evalsha < 1600, `${evalsha} script calls`);
  assert.deepEqual([await idle.release(), relay.traffic.connections], [true, 1]);
});

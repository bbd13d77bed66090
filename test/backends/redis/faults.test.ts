// Servers: redis

import assert from 'node:assert/strict';
import { beforeEach, test } from 'node:test';
import { redis } from '../../../src/backends/redis/index.ts';
import { connect, createLocks } from '../../../src/index.ts';
import { Relay } from '../../../src/testing/relay.ts';
import {
  collect,
  comesFree,
  fails,
  isBusy,
  isFree,
  pending,
  staysPending,
  until,
} from '../../../src/testing/rig/expect.ts';
import { systemTime } from '../../../src/util/time.ts';
import { exec } from '../../support/servers/process.ts';
import { startRedis } from '../../support/servers/redis.ts';
import { openClient, openEveryWay } from './clients.ts';
import { keyOf, keysOn } from './subject.ts';

const server = await startRedis();
const { url, command } = server;
const channels = () => command('PUBSUB', 'CHANNELS');
beforeEach(() => command('FLUSHALL'));

async function through(t, clientUrl: string) {
  const { client, close } = await openClient(clientUrl);
  const locks = createLocks(redis({ client }));
  t.after(() => locks.close().then(close));
  return { locks, client };
}

test('a hold and its waiter survive SCRIPT FLUSH', async () => {
  await using a = await connect(url);
  await using b = await connect(`${url}?driver=redis`);
  const held = await a.mutex('x').acquire();
  const waiter = pending(b.mutex('x').acquire());
  for (const call of [() => held.renew(), () => held.fence(), () => b.inspect('x'), () => held.release()]) {
    await command('SCRIPT', 'FLUSH');
    await call();
  }
  assert.equal(held.signal.aborted, false);
  assert.equal(await (await waiter.result).release(), true);
});

for (const driver of ['ioredis', 'redis']) {
  test(`after a restart that forgets all, the holder hears and tokens still rise (${driver})`, async () => {
    await using locks = await connect(`${url}?driver=${driver}`);
    const held = await locks.mutex('x').acquire();
    const token = await held.fence();
    await server.restart();
    await until('it hears', () => held.renew().catch(() => held.signal.aborted));
    assert.ok((await locks.mutex('x').run((next) => next.fence())) > token);
  });
}

test('tokens rise when the counter is ahead of the clock', async () => {
  await using locks = await connect(url);
  await command('SET', 'holdfast:token', '8000000000000000');
  assert.equal(await locks.mutex('x').run((held) => held.fence()), 8_000_000_000_000_001);
});

test('a renewal does not bring back a key that was evicted', async () => {
  await using locks = await connect(url);
  const held = await locks.mutex('x').acquire();
  await command('DEL', keyOf('x'));
  await fails('LOST', held.renew());
  assert.deepEqual(await keysOn([server]), []);
});

test('the records of holders that never came back expire by themselves', async () => {
  await using locks = await connect(url);
  (await locks.mutex('alone').acquire({ lease: 1000 })).detach();
  for (const lease of [1000, 1200]) (await locks.readWrite('shared').read.acquire({ lease })).detach();
  await until('no key is left', async () => (await keysOn([server])).length === 0);
});

test('a request that waited in the offline queue after its caller left is undone', async (t) => {
  await using relay = await Relay.start(url);
  const { locks, client } = await through(t, relay.url);
  await comesFree(locks.mutex('x'));
  relay.refuse();
  await until('the driver has noticed', () => client.status !== 'ready');
  await fails('UNAVAILABLE', locks.mutex('x').acquire({ timeout: 200 }));
  relay.restore();
  await client.ping();
  await until('no key is left', async () => (await keysOn([server])).length === 0);
});

test('a forced release that the driver resends spares the next holder', async (t) => {
  await using relay = await Relay.start(url);
  const { locks: operator } = await through(t, relay.url);
  await using locks = await connect(url);
  await locks.mutex('x').acquire();
  const waiter = pending(locks.mutex('x').acquire());
  await until('it waits', async () => (await operator.inspect('x')).waiters === 1);
  relay.dropReply('"op":"evict"');
  assert.match((await fails('UNAVAILABLE', operator.forceRelease('x'))).message, /may have run twice/);
  assert.equal(await (await waiter.result).release(), true);
});

test('a waiter whose subscriber alone is cut subscribes again, and close() leaves no channel', async () => {
  await using a = await connect(url);
  const b = await connect(url, { poll: '1h', lease: '1h' });
  const held = await a.mutex('x').acquire({ lease: '1h' });
  const waiter = pending(b.mutex('x').acquire());
  await until('it listens', async () => (await channels()).length === 1);
  assert.equal(await command('CLIENT', 'KILL', 'TYPE', 'pubsub'), 1);
  await until('it listens again', async () => (await channels()).length === 1);
  await held.release();
  await waiter.result;
  await b.close();
  await until('no channel is left', async () => (await channels()).length === 0);
});

test('a connection that has gone silent is replaced', async () => {
  await using relay = await Relay.start(url);
  await using locks = await connect(relay.url, { lease: '6s' });
  await comesFree(locks.mutex('x'));
  relay.delayRequest();
  await comesFree(locks.mutex('x'));
  assert.equal(relay.traffic.connections, 2);
});

test('a script lives until its release is answered', async () => {
  const index = new URL('../../../src/index.ts', import.meta.url);
  const script = `
    const { connect } = await import('${index}');
    const held = await (await connect('${url}')).mutex('x').acquire();
    console.log(await held.release() ? 'released' : 'lost');`;
  const flags = ['--import', 'tsx', '--input-type=module', '--eval', script];
  assert.equal(await exec(process.execPath, flags, { cwd: process.cwd(), timeout: 60_000 }), 'released\n');
});

test('a full server refuses new locks as an outage, and lets the old ones go', async (t) => {
  await using locks = await connect(url);
  const held = await locks.mutex('x').acquire();
  await command('CONFIG', 'SET', 'maxmemory', 1);
  t.after(() => command('CONFIG', 'SET', 'maxmemory', 0));
  assert.match((await fails('UNAVAILABLE', locks.mutex('y').tryAcquire())).message, /OOM/);
  await held.renew();
  assert.equal(await held.release(), true);
});

test('a lock does not touch the data that has its name', async () => {
  await using locks = await connect(url);
  await command('SET', 'x', 'data');
  await isFree(locks.mutex('x'));
  assert.equal(await command('GET', 'x'), 'data');
});

test('clients meet when they have the same keyPrefix, and only then', async (t) => {
  const keyPrefix = '{a*}[b]\\:';
  const query = `keyPrefix=${encodeURIComponent(keyPrefix)}`;
  await using first = await connect(`${url}?${query}`);
  await using _held = await first.mutex('{x}').acquire();
  assert.deepEqual(await keysOn([server]), [keyPrefix + keyOf('{x}')]);
  for (const driver of ['ioredis', 'ioredis5', 'redis']) {
    const { locks } = await through(t, `${url}?${query}&client=${driver}`);
    await isBusy(locks.mutex('{x}'));
    assert.deepEqual(
      (await collect(locks.list())).map(({ name }) => name),
      ['{x}'],
    );
  }
  await using bare = await connect(url);
  assert.deepEqual(await collect(bare.list()), []);
  await isFree(bare.mutex('{x}'));
});

for (const driver of ['ioredis', 'redis']) {
  test(`the user's ${driver} is left open and as it was, and is refused once they close it`, async () => {
    const { client, close } = await openClient(`${url}?client=${driver}`);
    await client.ping();
    const listeners = () => client.eventNames().map((event) => [event, client.listenerCount(event)]);
    const before = listeners();
    const locks = createLocks(redis({ client }));
    await Promise.all([comesFree(locks.mutex('x')), comesFree(locks.mutex('x'))]);
    await locks.close();
    assert.deepEqual([await client.ping(), listeners()], ['PONG', before]);

    close();
    await using late = createLocks(redis({ client }));
    assert.match((await fails('UNAVAILABLE', late.mutex('x').acquire())).message, /client is closed/);
  });
}

test('list passes over a record of a newer format in another namespace', async () => {
  await using locks = await connect(url);
  await using _held = await locks.mutex('x').acquire();
  await command('SET', keyOf('y'), '{"v":2,"namespace":"other"}');
  await command('ZADD', keyOf('z'), 0, 'head {"v":2,"namespace":"other"}');
  assert.deepEqual(
    (await collect(locks.list())).map(({ name }) => name),
    ['x'],
  );
});

test('the subscriber closes once nobody has waited for a while', async () => {
  const real = systemTime();
  const timers = new Map<() => void, number>();
  let skippedMs = 0;
  const time = {
    now: () => real.now() + skippedMs,
    at(timeMs: number, fire: () => void) {
      const once = () => timers.delete(once) && fire();
      timers.set(once, timeMs);
      const cancel = real.at(timeMs - skippedMs, once);
      return () => void (timers.delete(once) && cancel());
    },
  };
  await using holder = await connect(url);
  await using locks = createLocks({ ...redis({ url }), time });
  const held = await holder.mutex('x').acquire();
  const waiter = pending(comesFree(locks.mutex('x')));
  await until('it listens', async () => (await channels()).length === 1);
  await held.release();
  await waiter.result;

  skippedMs = 60_000;
  for (const [fire, timeMs] of [...timers]) if (timeMs <= time.now()) fire();
  await until('no channel is left', async () => (await channels()).length === 0);
});

test('a primary that is a replica for a while is waited out, with or without WAIT', async (t) => {
  await using other = await startRedis();
  await using _replica = await startRedis({ replicaOf: server });
  await using plain = await openEveryWay(url);
  await using careful = await openEveryWay(`${url}?replicas=1`);
  await command('REPLICAOF', '127.0.0.1', other.port);
  t.after(() => command('REPLICAOF', 'NO', 'ONE'));
  const waits = [plain, careful].map((clients) => clients.each((locks) => comesFree(locks.mutex('x'))));
  const all = pending(Promise.all(waits));
  await staysPending(all);
  await command('REPLICAOF', 'NO', 'ONE');
  await all.result;
});

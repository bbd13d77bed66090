// Servers: redis

import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { after, describe, it } from 'node:test';
import { Redis } from 'ioredis5';
import { createClient } from 'redis';
import { Mutex } from 'redis-semaphore';
import Redlock from 'redlock';
import { redis } from '../../../src/backends/redis/index.ts';
import { createLocks } from '../../../src/index.ts';
import { interop } from '../../../src/interop/index.ts';
import { fails, isBusy, Room, times, until } from '../../../src/testing/rig/expect.ts';
import { startRedis } from '../../support/servers/redis.ts';
import { leaseContest, open } from './contest.ts';
import { keysIn, NAME } from './vectors.ts';

const servers = await times(3, () => startRedis());
const clients = servers.map(({ url }) => new Redis(url).on('error', () => {}));
const [{ url }] = servers;
const [client] = clients;
const quorumUrl = `redis+quorum://${servers.map((server) => new URL(server.url).host)}?interop=redlock`;
after(() => clients.map((each) => each.disconnect()));

const onKey = (key: string, on = [client]) => ({
  abandon: () => Promise.all(on.map((each) => each.set(key, 'dead', 'PX', 200))),
  erase: () => Promise.all(on.map((each) => each.del(key))),
  stamp: async () => (await Promise.all(on.map((each) => each.pttl(key)))).some((ttl) => ttl > 30_000),
});

const tryRedlock = (on) =>
  new Redlock(on, { retryCount: 0 }).acquire([NAME], 60_000).then(
    (lock) => () => lock.release(),
    (error) => assert.equal(error.name, 'ExecutionError'),
  );

describe('the real redlock', () => {
  leaseContest(`${url}?interop=redlock`, { ...onKey(NAME), tryLock: () => tryRedlock([client]) });

  it('takes turns with it under load', async (t) => {
    const room = new Room();
    const lock = (await open(t, `${url}?interop=redlock`, { poll: 5 })).mutex(NAME);
    const redlock = new Redlock([client], { retryCount: -1, retryDelay: 5, retryJitter: 5 });
    const work = () => room.visit();
    await times(40, (index) => (index % 2 ? lock.run(work) : redlock.using([NAME], 60_000, work)));
    assert.equal(room.peak, 1);
  });

  it('renews by itself', async (t) => {
    await (await open(t, `${url}?interop=redlock`, { lease: '6s' })).mutex(NAME).run(async () => {
      const first = await client.pexpiretime(NAME);
      await until('a renewal', async () => (await client.pexpiretime(NAME)) > first);
    });
  });

  it('counts a key of another type as busy, and leaves it alone', async (t) => {
    await client.zadd('sorted', 1, 'member');
    await isBusy((await open(t, `${url}?interop=redlock`)).mutex('sorted'));
    assert.equal(await client.zcard('sorted'), 1);
  });

  it('refuses inspection and a key that is no string', async (t) => {
    const locks = await open(t, `${url}?interop=redlock`);
    await fails('UNSUPPORTED', locks.inspect(NAME));
    await fails('UNSUPPORTED', locks.forceRelease(NAME));
    await fails('INVALID', locks.mutex({ native: 1n }).acquire());
  });
});

describe('the real redis-semaphore', () =>
  leaseContest(`${url}?interop=redis-semaphore`, {
    ...onKey(`mutex:${NAME}`),
    async tryLock() {
      const mutex = new Mutex(client, NAME, {
        acquireAttemptsLimit: 1,
        retryInterval: 1,
        lockTimeout: 60_000,
      });
      return (await mutex.tryAcquire()) ? () => mutex.release() : undefined;
    },
  }));

for (const [library, group] of [
  ['distributed-lock', 'distributedlock/redis-lock-and-semaphore'],
  ['distributed-lock-rs', 'distributed-lock-rs/redis'],
]) {
  const [key] = keysIn(group);
  describe(`${library} on Redis`, () =>
    leaseContest(`${url}?interop=${library}`, {
      ...onKey(key),
      tryLock: async () =>
        (await client.set(key, randomUUID(), 'PX', 30_000, 'NX')) ? () => client.del(key) : undefined,
    }));
}

it('takes your own client, with its prefix, and your own key', async (t) => {
  const prefixed = new Redis(url, { keyPrefix: 'app:' });
  const other = await createClient({ url }).connect();
  t.after(() => [prefixed.disconnect(), other.destroy()]);
  await using one = createLocks(interop('redlock', redis({ client: prefixed })));
  await using two = createLocks(
    interop('redlock', redis({ client: other }), { key: (name) => `app:${name}` }),
  );
  await one.mutex(NAME).run(() => isBusy(two.mutex(NAME)));
});

describe('the real redlock on three servers', () => {
  /** Either library answers as soon as a majority has, so the third server is given time to follow. */
  const settled = () => Promise.all(clients.map((each) => each.ping()));
  leaseContest(quorumUrl, { ...onKey(NAME, clients), tryLock: () => tryRedlock(clients).finally(settled) });

  it('withdraws the vote of a minority', async (t) => {
    await Promise.all(clients.slice(1).map((each) => each.set('split', 'theirs')));
    await isBusy((await open(t, quorumUrl)).mutex('split'));
    await until('the vote to go', async () => (await client.exists('split')) === 0);
  });

  it('goes on without one server, and calls two an outage', async (t) => {
    const locks = await open(t, quorumUrl);
    await servers[2].kill();
    await locks.mutex('outage').run((held) => held.renew());
    await servers[1].kill();
    await fails('UNAVAILABLE', locks.mutex('outage').tryAcquire());
  });
});

// Servers: redis

import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { redis } from '../../../src/backends/redis/index.ts';
import { connect, createLocks } from '../../../src/index.ts';
import { comesFree, fails, isBusy, Room, times, until } from '../../../src/testing/rig/expect.ts';
import { conform } from '../../support/conform.ts';
import { type Redis, startRedis } from '../../support/servers/redis.ts';
import { openClient } from './clients.ts';
import { keyOf, keysOn, subject } from './subject.ts';

async function startQuorum() {
  const nodes: Redis[] = await times(3, () => startRedis());
  return { nodes, url: `redis+quorum://${nodes.map(({ port }) => `127.0.0.1:${port}`).join()}` };
}

const healthy = await startQuorum();

conform({
  ...subject('A quorum of Redis servers', healthy.url, healthy.nodes),
  capabilities: ['shared', 'update', 'intent', 'convert'],
  ordered: false,
  pushes: false,
});

describe('a quorum', async () => {
  const { url, nodes } = await startQuorum();
  const [first, second, third] = nodes;

  const faults = {
    dead: [() => third.kill(), () => third.start()],
    hanging: [() => third.pause(), () => third.resume()],
  };
  for (const [state, [begin, end]] of Object.entries(faults)) {
    test(`connects, excludes and renews with a ${state} minority`, async (t) => {
      await using a = await connect(url);
      const held = await a.mutex(state).acquire();
      await until('all have it', async () => (await keysOn(nodes)).length === 3);
      await begin();
      t.after(end);
      await using b = await connect(url);
      await isBusy(b.mutex(state));
      await held.renew();
      assert.equal(await held.release(), true);

      const room = new Room();
      await times(10, (n) => (n % 2 ? a : b).mutex(state).run(() => room.visit()));
      assert.equal(room.peak, 1);
      await end();
      // The requests that were stuck arrive now, and must leave nothing.
      await comesFree(a.mutex(state));
      await until('nothing is left', async () => (await keysOn(nodes)).length === 0);
    });
  }

  test('waiters who split the two servers that answer do not swap them for ever', async (t) => {
    await using a = await connect(url);
    await using b = await connect(
      `redis+quorum://${[second, first, third].map(({ port }) => `127.0.0.1:${port}`)}`,
    );
    third.pause();
    t.after(() => third.resume());
    // They ask the servers in opposite orders, which makes a split likely.
    const served = await times(40, (n) =>
      (n % 2 ? a : b).mutex(`swap-${n >> 2}`).run(() => n, { timeout: '1m' }),
    );
    assert.deepEqual(served, await times(40, (n) => n));
    third.resume();
    await until('nothing is left', async () => (await keysOn(nodes)).length === 0);
  });

  test('without a majority it is unavailable, not busy, and undoes its try', async (t) => {
    await using locks = await connect(url);
    await Promise.all([second.kill(), third.kill()]);
    t.after(() => Promise.all([second.start(), third.start()]));
    assert.match((await fails('UNAVAILABLE', locks.mutex('x').tryAcquire())).message, /2 of the 3/);
    await until('the try is undone', async () => (await keysOn([first])).length === 0);
    const findings = await redis({ url }).setup.diagnose();
    assert.deepEqual(
      findings.filter(({ check }) => check === 'quorum').map(({ level }) => level),
      ['error', 'error'],
    );
  });

  test('half of an even number is no majority', async () => {
    await using fourth = await startRedis();
    await using locks = await connect(`${url},127.0.0.1:${fourth.port}`);
    await Promise.all([third.kill(), fourth.kill()]);
    await fails('UNAVAILABLE', locks.mutex('half').tryAcquire()).finally(() => third.start());
  });

  test('a try that wins only a minority is undone', async () => {
    await using a = await connect(url);
    await using b = await connect(url);
    await using held = await a.mutex('split').acquire();
    await until('the third has it', () => third.command('DEL', keyOf('split')));
    await isBusy(b.mutex('split'));
    await until('the try is undone', async () => !(await third.command('EXISTS', keyOf('split'))));
    await held.renew();
  });

  test('a hold is lost once a majority has forgotten it', async () => {
    await using locks = await connect(url);
    const held = await locks.mutex('forgotten').acquire();
    for (const node of [first, second])
      await until('it has it', () => node.command('DEL', keyOf('forgotten')));
    await fails('LOST', held.renew());
  });

  test("the user's own clients, of any driver, make the same quorum", async (t) => {
    const drivers = ['ioredis', 'ioredis5', 'redis'];
    const opened = await times(3, (n) => openClient(`${nodes[n].url}?client=${drivers[n]}`));
    t.after(() => Promise.all(opened.map(({ close }) => close())));
    await using ours = createLocks(redis({ clients: opened.map(({ client }) => client) }));
    await using theirs = await connect(url);
    await ours.mutex('own').run(() => isBusy(theirs.mutex('own')));
    await comesFree(theirs.mutex('own'));
  });
});

// Servers: zookeeper

import assert from 'node:assert/strict';
import { after, describe, test } from 'node:test';
import { promisify } from 'node:util';
import driver from 'node-zookeeper-client';
import { zookeeper } from '../../../src/backends/zookeeper/index.ts';
import { createLocks } from '../../../src/locks.ts';
import { Relay } from '../../../src/testing/relay.ts';
import {
  aborted,
  comesFree,
  fails,
  isBusy,
  isFree,
  staysPending,
  times,
  until,
} from '../../../src/testing/rig/expect.ts';
import { queueCases } from '../../support/queue/cases.ts';
import { enqueue, keyOf, open, relayed } from '../../support/queue/helpers.ts';
import { freePort } from '../../support/servers/ports.ts';
import { startZookeeper } from '../../support/servers/zookeeper.ts';
import { connectClient, dump } from './client.ts';

const { url, port } = await startZookeeper();
const admin = await connectClient(url);
after(() => admin.close());

const call = (method: string, ...args: unknown[]) => promisify(admin[method]).call(admin, ...args);
const remove = (path: string) => call('remove', path);
const nodesOf = async (name: string) => Object.keys(await dump(admin, `/holdfast/queues/${keyOf(name)}`));

/** The parent is made with its child, or a sweep could take it in between. */
async function put(path: string, value: string) {
  await Promise.all(['queues', 'records'].map((name) => call('mkdirp', `/holdfast/${name}`)));
  const steps = admin.transaction();
  if (path.includes('/queues/')) steps.create(path.replace(/\/[^/]*$/, ''));
  await promisify(steps.commit).call(steps.create(path, Buffer.from(value)));
}

describe('zookeeper', { concurrency: 4 }, () => {
  queueCases({ url, put, remove, dump: () => dump(admin) });

  test('after a lost reply it finds its own node, and makes no second', async (t) => {
    const { far, relay } = await relayed(t, url);
    const dropped = relay.dropReply('"name":"found"');
    const held = await far.mutex('found').acquire();
    await dropped;
    assert.equal((await nodesOf('found')).length, 2);
    await held.release();
    assert.deepEqual(await nodesOf('found'), []);
  });

  test('a hold outlives its connection, and still hears of a forced release', async (t) => {
    const b = await open(t, url);
    const { far, relay } = await relayed(t, url, { lease: '2m' });
    const held = await far.mutex('reconnected').acquire();
    for (let cuts = 0; cuts < 3; cuts++) {
      relay.reset();
      await held.renew();
    }
    await isBusy(b.mutex('reconnected'));
    await b.forceRelease('reconnected');
    await fails('LOST', aborted(held.signal));
  });

  test('order does not rest on names, whose sequence numbers wrap around', async (t) => {
    const locks = await open(t, url);
    const parent = `/holdfast/queues/${keyOf('wrapped')}`;
    const body = (owner: string) =>
      JSON.stringify({
        v: 1,
        namespace: 'tests',
        name: 'wrapped',
        mode: 'exclusive',
        owner,
        process: owner,
        at: 0,
      });
    await put(`${parent}/2147483647`, body('first'));
    await call('create', `${parent}/-2147483648`, Buffer.from(body('second')));
    const waiter = await enqueue(locks, 'wrapped', () => locks.mutex('wrapped').acquire());
    for (const owner of ['first', 'second']) {
      assert.deepEqual(
        (await locks.inspect('wrapped')).holders.map((holder) => holder.owner),
        [owner],
      );
      await staysPending(waiter);
      await locks.forceRelease('wrapped');
    }
    await waiter.result;
  });

  test("a dead holder's parent node is swept away", async (t) => {
    const chroot = `${url}/swept`;
    const { far, relay } = await relayed(t, chroot, { lease: '3s' });
    const held = await far.mutex('dead').acquire();
    relay.refuse();
    await fails('LOST', aborted(held.signal));
    const left = async () => Object.keys(await dump(admin, '/swept/holdfast/queues')).length - 1;
    await until('only the parent is left', async () => (await left()) === 1);
    await isFree((await open(t, chroot)).mutex('another'));
    await until('it has gone', async () => (await left()) === 0);
  });

  test("a user's client keeps its chroot, is never closed, and is left no node or listener", async (t) => {
    await call('mkdirp', '/theirs');
    const relay = await Relay.start(`${url}/theirs`);
    const client = await connectClient(relay.url, { retries: 3 });
    const listeners = client.listenerCount('state');
    const locks = createLocks(zookeeper({ client }), { namespace: 'tests' });
    const other = await open(t, `${url}/theirs`);
    const held = await other.mutex('x').acquire();
    const waiter = await enqueue(other, 'x', () => locks.mutex('x').acquire());
    await held.release();
    const own = await waiter.result;
    relay.refuse();
    await own.release();
    relay.restore();
    await comesFree(other.mutex('x'));
    await locks.close();
    assert.deepEqual(
      [client.getState(), client.listenerCount('state')],
      [driver.State.SYNC_CONNECTED, listeners],
    );
    await new Promise((resolve) => client.once('disconnected', resolve).close());
    await relay.close();
  });

  test("when the session of a user's client expires, the error says what to do", async (t) => {
    const b = await open(t, url);
    const relay = await Relay.start(url);
    t.after(() => relay.close());
    const client = await connectClient(relay.url, { sessionTimeout: 3000 });
    await using locks = createLocks(zookeeper({ client }), { namespace: 'tests' });
    const held = await locks.mutex('expired').acquire();
    relay.refuse();
    await b.mutex('expired').run(() => assert.equal(held.isHeld(), false));
    relay.restore();
    assert.match((await fails('UNAVAILABLE', locks.mutex('expired').acquire())).message, /make a new one/);
  });

  test('a host that is down is passed over', async (t) => {
    const hosts = `zookeeper://127.0.0.1:${await freePort()},127.0.0.1:${port}`;
    await times(4, async (n) => isFree((await open(t, hosts)).mutex(`second-${n}`)));
  });

  test('a record is in format 1', async (t) => {
    const locks = await open(t, url);
    const path = `/holdfast/records/${keyOf('recorded', 'value')}`;
    await put(path, '{"v":1,"version":"0123456789abcdef"}\n{"v":1,"id":"a","value":41}');
    await call('create', `${path}/0123456789abcdef`);
    await locks.guarded<number>('recorded').update((value = 0) => value + 1);
    const { [path]: record, ...children } = await dump(admin, path);
    const [, version] = /^\{"v":1,"version":"([\da-f]{16})"\}\n\{"v":1,.*"value":42\b/.exec(record) ?? [];
    assert.deepEqual(children, { [`${path}/${version}`]: '' });
  });
});

test('after an outage longer than their sessions, two candidates never lead together', async (t) => {
  await using server = await startZookeeper();
  const stop = new AbortController();
  const terms: { signal: AbortSignal; token?: number }[] = [];
  const candidates = await times(2, () => open(t, server.url, { lease: '3s' }));
  const campaigns = times(2, (n) =>
    candidates[n].election('x').lead(
      async (held) => {
        assert.ok(terms.every(({ signal }) => signal.aborted));
        terms.push({ signal: held.signal, token: await held.fence() });
        await aborted(held.signal);
      },
      { signal: stop.signal },
    ),
  );
  await until('one leads', () => terms.length > 0);
  await server.kill();
  await until('it has stepped down', () => terms.every(({ signal }) => signal.aborted));
  const before = terms.length;
  await server.start();
  await until('one leads again', () => terms.length > before);
  assert.ok(Number(terms[before].token) > Number(terms[before - 1].token));
  stop.abort();
  await campaigns;
  await Promise.all(candidates.map((locks) => locks.close()));
});

// Servers: redis

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { connect } from '../../../src/index.ts';
import { Relay } from '../../../src/testing/relay.ts';
import { comesFree, fails, isBusy, pending, staysPending, until } from '../../../src/testing/rig/expect.ts';
import { startRedis, startRedisCluster } from '../../support/servers/redis.ts';
import { keyOf } from './subject.ts';

/** A primary whose replica can be starved of its writes, and then take over. */
async function startPair(t) {
  const primary = await startRedis();
  const link = await Relay.start(primary.url);
  const replica = await startRedis({ replicaOf: { port: Number(new URL(link.url).port) } });
  t.after(() => Promise.all([link.close(), primary.kill(), replica.kill()]));
  const promote = async () => {
    await primary.kill();
    await replica.command('REPLICAOF', 'NO', 'ONE');
  };
  return { primary, replica, link, promote };
}

test('an asynchronous failover loses a grant: two hold the lock, and only their tokens tell', async (t) => {
  const { primary, replica, link, promote } = await startPair(t);
  await using before = await connect(primary.url, { lease: '1m' });
  link.silence();
  const first = await before.mutex('x').acquire();
  const staleToken = await first.fence();
  await promote();

  await using after = await connect(replica.url);
  await using second = await after.mutex('x').tryAcquire();
  assert.deepEqual([first.isHeld(), second?.isHeld()], [true, true]);
  assert.ok((await second.fence()) > staleToken);
  first.detach();
});

test('with replicas=1, a grant that the replica lacks is not given, and one that was given survives', async (t) => {
  const { primary, replica, link, promote } = await startPair(t);
  await using before = await connect(`${primary.url}?replicas=1`, { lease: '1m' });
  const kept = await before.mutex('kept').acquire();
  link.silence();
  assert.match((await fails('UNAVAILABLE', before.mutex('x').tryAcquire())).message, /0 of 1 replicas/);
  await until('the try is undone', async () => !(await primary.command('EXISTS', keyOf('x'))));
  await promote();

  await using after = await connect(replica.url);
  await isBusy(after.mutex('kept'));
  kept.detach();
});

test('with replicas=1, a hand-off counts only once the replica has it', async (t) => {
  const { primary, link } = await startPair(t);
  await using holder = await connect(primary.url);
  await using careful = await connect(`${primary.url}?replicas=1`);
  const held = await holder.mutex('x').acquire();
  const waiter = pending(careful.mutex('x').acquire());
  await until('it listens', async () => (await primary.command('PUBSUB', 'CHANNELS')).length === 1);
  link.silence();
  await held.release();
  await staysPending(waiter);
  link.restore();
  assert.equal(await (await waiter.result).release(), true);
});

test('a lock follows its slot to another node of a Cluster', async () => {
  await using cluster = await startRedisCluster();
  const { url, nodes } = cluster;
  await using a = await connect(url);
  await using b = await connect(`${url}?driver=redis`);
  const held = await a.mutex('x').acquire();
  const waiter = pending(b.mutex('x').acquire());
  await until('it waits', async () => (await a.inspect('x')).waiters === 1);

  const slot = await nodes[0].command('CLUSTER', 'KEYSLOT', keyOf('x'));
  const counts = await Promise.all(nodes.map((node) => node.command('CLUSTER', 'COUNTKEYSINSLOT', slot)));
  const [from, to] = [nodes[counts.indexOf(1)], nodes[counts.indexOf(0)]];
  const [fromId, toId] = await Promise.all([from, to].map((node) => node.command('CLUSTER', 'MYID')));
  await to.command('CLUSTER', 'SETSLOT', slot, 'IMPORTING', fromId);
  await from.command('CLUSTER', 'SETSLOT', slot, 'MIGRATING', toId);
  await from.command('MIGRATE', '127.0.0.1', to.port, keyOf('x'), 0, 10_000);
  await held.renew();
  for (const node of [to, from]) await node.command('CLUSTER', 'SETSLOT', slot, 'NODE', toId);

  await held.renew();
  await staysPending(waiter);
  assert.equal(await held.release(), true);
  assert.equal(await (await waiter.result).release(), true);
  await comesFree(a.mutex('x'));

  const error = await fails(
    'UNAVAILABLE',
    connect(from.url).then((one) =>
      one
        .mutex('x')
        .run(() => {})
        .finally(() => one.close()),
    ),
  );
  assert.match(error.message, /use redis\+cluster:/);
});

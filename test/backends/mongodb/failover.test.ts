// Servers: mongodb

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { MongoClient } from 'mongodb';
import { mongodb } from '../../../src/backends/mongodb/index.ts';
import { connect, createLocks } from '../../../src/index.ts';
import { isBusy, pending, staysPending, until } from '../../../src/testing/rig/expect.ts';
import { startMongodbReplicaSet } from '../../support/servers/mongodb.ts';
import { until as untilServer } from '../../support/servers/process.ts';

const set = await startMongodbReplicaSet();
const url = `${set.url}&w=1&readPreference=secondary`;

test('doctor passes the set, and fails a direct connection to a secondary', async () => {
  const primary = await set.primary();
  const secondary = set.nodes.find((node) => node !== primary);
  const level = async (url: string) => (await mongodb({ url }).setup.diagnose())[0].level;
  assert.equal(await level(url), 'ok');
  assert.equal(await level(`${secondary.url}?directConnection=true`), 'error');
});

test('reads go to the primary, though the client prefers secondaries', async () => {
  await using client = new MongoClient(url, { monitorCommands: true });
  await using locks = createLocks(mongodb({ client }));
  const asked = new Set();
  client.on('commandStarted', ({ address }) => asked.add(address));
  await locks.inspect('x');
  assert.deepEqual([...asked], [`127.0.0.1:${(await set.primary()).port}`]);
});

test('nothing is granted until a majority has it', async () => {
  await using locks = await connect(url);
  await locks.mutex('warm-up').run(() => {});
  const primary = await set.primary();
  const replication = (mode: string) =>
    Promise.all(
      set.nodes
        .filter((node) => node !== primary)
        .map((node) => node.command({ configureFailPoint: 'stopReplProducer', mode })),
    );
  await replication('alwaysOn');
  const grant = pending(locks.mutex('majority').acquire());
  await staysPending(grant).finally(() => replication('off'));
  assert.equal(await (await grant.result).release(), true);
});

const failovers = {
  'steps down': () => set.stepDown(),
  'is killed': async () => (await set.primary()).kill().then(set.primary),
};
for (const [event, failOver] of Object.entries(failovers)) {
  test(`a lock, its queue and its tokens last when the primary ${event}`, async () => {
    await using a = await connect(url, { lease: '2m' });
    await using b = await connect(url, { lease: '2m', poll: '1h' });
    const held = await a.mutex('x').acquire();
    const token = await held.fence();
    const waiter = pending(b.mutex('x').acquire());
    await until('it is queued', async () => (await a.inspect('x')).waiters === 1);

    await failOver();
    await held.renew();
    await isBusy(b.mutex('x'));
    await staysPending(waiter);
    assert.equal(await held.release(), true);
    assert.ok((await (await waiter.result).fence()) > token);
  });
}

test('a caller who arrives while there is no primary waits for the election', async () => {
  await using single = await startMongodbReplicaSet({ size: 1 });
  // The timeout is meant for the try below, but it limits the first connection too.
  const impatient = `${single.url}&serverSelectionTimeoutMS=200`;
  await using locks = await untilServer('a connection', () => connect(impatient));
  await single.nodes[0].command({ replSetStepDown: 600, force: true });
  await assert.rejects(locks.mutex('x').tryAcquire(), { code: 'UNAVAILABLE', transient: true });
  const grant = pending(locks.mutex('x').acquire());
  await staysPending(grant);
  await single.nodes[0].command({ replSetFreeze: 0 });
  assert.equal(await (await grant.result).release(), true);
});

// Servers: mongodb

import assert from 'node:assert/strict';
import { after, test } from 'node:test';
import { ChangeStream, MongoClient } from 'mongodb';
import { mongodb } from '../../../src/backends/mongodb/index.ts';
import type { Engine } from '../../../src/core/contracts.ts';
import { toResource } from '../../../src/core/names.ts';
import { createLocks } from '../../../src/index.ts';
import { pending, times, until } from '../../../src/testing/rig/expect.ts';
import { startMongodbReplicaSet } from '../../support/servers/mongodb.ts';

const set = await startMongodbReplicaSet({ size: 1 });
const client = new MongoClient(set.url, { monitorCommands: true, appName: 'batches', w: 0, raw: true });
after(() => client.close());
const sent: { commandName: string; command }[] = [];
client.on('commandStarted', (event) => sent.push(event));

const failOnce = (data: object) =>
  set.nodes[0].command({
    configureFailPoint: 'failCommand',
    mode: { times: 1 },
    data: { appName: 'batches', failCommands: ['bulkWrite'], ...data },
  });

async function storeOf(collection: string) {
  const backend = mongodb({ client, collection, createSchema: false });
  let engine: Engine;
  const locks = createLocks({
    ...backend,
    open(context) {
      engine = backend.open(context);
      return engine;
    },
  });
  await locks.ready();
  return engine.store;
}

const SETUPS = {
  'in one command': async () => {},
  'that the driver repeats': () =>
    failOnce({
      writeConcernError: { code: 91, errmsg: 'shutting down' },
      errorLabels: ['RetryableWriteError'],
    }),
  'on a server without bulkWrite': () => failOnce({ errorCode: 59 }),
};
for (const [index, [title, prepare]] of Object.entries(SETUPS).entries()) {
  test(`each write of a batch ${title} has its own outcome`, async () => {
    const store = await storeOf(`exact${index}`);
    const put = { body: '$body', keepMs: 60_000 };
    const remove = { body: undefined };
    await times(5, (n) => store.write('abcde'[n], undefined, { body: 'old' }));
    const versionOf = async (key: string) => (await store.read(key)).stored.version;
    const cases = [
      ['a', undefined, put, false, 'old'],
      ['b', await versionOf('b'), put, true, '$body'],
      ['c', 'stale', put, false, 'old'],
      ['d', await versionOf('d'), remove, true, undefined],
      ['e', 'stale', remove, false, 'old'],
      ['x', undefined, put, true, '$body'],
      ['y', 'stale', put, false, undefined],
      ['z', 'stale', remove, false, undefined],
    ] as const;

    await prepare();
    sent.length = 0;
    const results = await Promise.all(
      cases.map(([key, version, change]) => store.write(key, version, change)),
    );
    assert.equal(sent[0].command.ops.length, cases.length);
    const snapshots = await Promise.all(cases.map(([key]) => store.read(key)));
    assert.deepEqual(
      results.map(({ applied }, at) => [applied, snapshots[at].stored?.body]),
      cases.map((each) => each.slice(3)),
    );
  });
}

test('a thousand locks at once take few commands, and each waits for a majority', async () => {
  await using locks = createLocks(mongodb({ client, collection: 'crowd' }), { lease: '10m' });
  await locks.ready();
  sent.length = 0;
  const holds = await times(1000, (n) => locks.mutex(`n${n}`).acquire());
  assert.deepEqual(await times(1000, (n) => holds[n].release()), Array(1000).fill(true));
  assert.ok(sent.length < 200, `${sent.length} commands`);
  const { command } = sent.find(({ commandName }) => commandName === 'bulkWrite');
  assert.deepEqual(command.writeConcern, { w: 'majority', j: true, wtimeout: 10_000 });
});

test("another program's document fails only its own caller, and a refused batch gives the cause", async () => {
  await using locks = createLocks(mongodb({ client, collection: 'mixed' }));
  const foreign = { _id: toResource('n1', '', 'lock').key, colour: 'red' };
  await client
    .db()
    .collection<typeof foreign>('mixed')
    .insertOne(foreign, { writeConcern: { w: 'majority' } });
  const codeOf = (n: number) =>
    locks
      .mutex(`n${n}`)
      .run(() => 'ran')
      .catch(({ code }) => code);
  assert.deepEqual(await times(3, codeOf), ['ran', 'INVALID', 'ran']);

  await failOnce({ errorCode: 13 });
  await times(2, (n) => assert.rejects(locks.mutex(`denied${n}`).acquire(), /readWrite role/));
});

test('a write that the server rejects does not fail the rest of its batch', async () => {
  const validator = { body: { $ne: 'bad' } };
  await client.db().command({ create: 'strict', validator }, { raw: false });
  const store = await storeOf('strict');
  const outcomes = await Promise.all(
    ['good', 'bad', 'fine'].map((body) =>
      store.write(body, undefined, { body }).then(
        ({ applied }) => applied,
        ({ cause }) => cause.code,
      ),
    ),
  );
  assert.deepEqual(outcomes, [true, 121, true]);
});

test('a change stream that has closed is not read again', async (t) => {
  const reads = new Map();
  // What the driver does when an answer arrives while the stream is closing.
  t.mock.method(ChangeStream.prototype, 'tryNext', async function () {
    reads.set(this, (reads.get(this) ?? 0) + 1);
    if (reads.get(this) > 100) throw new Error('it is being read without end');
    await this.close();
    return null;
  });
  const open = () => createLocks(mongodb({ client, collection: 'streams' }));
  await using holder = open();
  await using waiter = open();
  await holder.mutex('x').acquire();
  pending(waiter.mutex('x').acquire());
  await until('a second stream has been opened', () => reads.size >= 2);
  assert.deepEqual(new Set(reads.values()), new Set([1]));
});

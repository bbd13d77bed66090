// Servers: mongodb

import assert from 'node:assert/strict';
import { after, test } from 'node:test';
import { MongoClient } from 'mongodb';
import type { MongoAccess } from '../../../src/backends/mongodb/client.ts';
import { documents } from '../../../src/backends/mongodb/documents.ts';
import { mongodb } from '../../../src/backends/mongodb/index.ts';
import { toResource } from '../../../src/core/names.ts';
import { createLocks } from '../../../src/index.ts';
import { withConnection } from '../../../src/kit/lazy-client.ts';
import { times } from '../../../src/testing/rig/expect.ts';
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
    const { connector, target } = mongodb({ client, collection: `exact${index}` }).access as MongoAccess;
    const call = { target, signal: new AbortController().signal };
    const put = (key: string, expected: string | undefined, version = 'new') => ({
      key,
      expected,
      version,
      body: '$body',
      keepMs: 60_000,
      message: undefined,
    });
    const remove = (key: string, expected: string) => ({ key, expected, message: undefined });
    const cases = [
      [put('a', undefined), false, 'old'],
      [put('b', 'old'), true, 'new'],
      [put('c', 'stale'), false, 'old'],
      [remove('d', 'old'), true, undefined],
      [remove('e', 'stale'), false, 'old'],
      [put('x', undefined), true, 'new'],
      [put('y', 'old'), false, undefined],
      [remove('z', 'old'), false, undefined],
    ] as const;
    const writes = cases.map(([write]) => write);

    await withConnection(connector, (connection) =>
      connection.use(async (handles) => {
        await documents.putMany(
          handles,
          [...'abcde'].map((key) => put(key, undefined, 'old')),
          call,
        );
        await prepare();
        const results = await documents.putMany(handles, writes, call);
        const snapshots = await documents.getMany(
          handles,
          writes.map(({ key }) => key),
          call,
        );
        assert.deepEqual(
          results.map(({ applied }, at) => [applied, snapshots[at].stored?.version]),
          cases.map(([, ...outcome]) => outcome),
        );
      }),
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

// Servers: mongodb, openssl

import assert from 'node:assert/strict';
import { after, test } from 'node:test';
import { inspect } from 'node:util';
import { runInNewContext } from 'node:vm';
import { MongoClient } from 'mongodb';
import { mongodb } from '../../../src/backends/mongodb/index.ts';
import { toResource } from '../../../src/core/names.ts';
import { connect, createLocks } from '../../../src/index.ts';
import { collect, isBusy, times, until } from '../../../src/testing/rig/expect.ts';
import { startMongodb } from '../../support/servers/mongodb.ts';
import { storedRecords, VECTOR_KEY } from '../../support/stored-records.ts';

const password = 'p@ss/w:rd';
const server = await startMongodb({ password, tls: true, args: ['--setParameter=ttlMonitorSleepSecs=1'] });
const { url } = server;
const admin = new MongoClient(url);
after(() => admin.close());
const collection = (name: string) => admin.db().collection<{ _id: string; [field: string]: unknown }>(name);
const urlFor = (user: string) =>
  url.replace(/root:[^@]+@/, `${user}:secret@`).replace('authSource=admin', 'authSource=holdfast');

storedRecords({
  url: `${url}&collection=raw`,
  put: (_id, body) => collection('raw').insertOne({ _id, body, version: 'v', writtenAt: new Date() }),
  putForeign: (_id) => collection('raw').insertOne({ _id, colour: 'red' }),
  get: async (_id) => (await collection('raw').findOne({ _id })) ?? undefined,
});

test('documents have a fixed layout', async () => {
  await using locks = await connect(url);
  await using held = await locks.mutex('billing:42').acquire();
  const document = await collection('holdfast').findOne({ _id: VECTOR_KEY });
  assert.deepEqual(Object.keys(document), ['_id', 'body', 'version', 'writtenAt', 'keepUntil']);
  assert.equal(Number(document.keepUntil) - Number(document.writtenAt), 30_000);
  const lastToken = await held.fence();
  assert.deepEqual(await collection('holdfast').findOne({ _id: 'fence' }), { _id: 'fence', lastToken });
});

test("acquire and release are one journalled write each, whatever the client's defaults", async () => {
  const careless = { w: 0, readPreference: 'nearest', readConcernLevel: 'available', raw: true } as const;
  await using client = new MongoClient(url, { ...careless, monitorCommands: true });
  const locks = createLocks(mongodb({ client, createSchema: false }), { lease: '1h' });
  await locks.ready();
  const commands = [];
  client.on('commandStarted', ({ command }) => commands.push(command));
  const sent = () =>
    commands
      .splice(0)
      .map((command) => [Object.keys(command)[0], command.writeConcern ?? command.readConcern?.level]);

  const journalled = { w: 1, j: true, wtimeout: 10_000 };
  const held = await locks.mutex('cost').acquire();
  assert.deepEqual(sent(), [['findAndModify', journalled]]);
  assert.equal(await locks.mutex('cost').tryAcquire(), null);
  assert.deepEqual(sent(), [['findAndModify', journalled]]);
  assert.equal((await locks.inspect('cost')).holders.length, 1);
  assert.deepEqual(sent()[0], ['find', 'majority']);
  assert.equal(await held.release(), true);
  assert.deepEqual(sent(), [['delete', journalled]]);
  await locks.close();
  assert.equal((await client.db().command({ ping: 1 }, { raw: false })).ok, 1);
});

test("the TTL index removes a dead holder's document, and nothing else", async () => {
  await using locks = await connect(`${url}&collection=tidy`);
  await locks.guarded('kept').update(() => '$body');
  await locks.mutex('live').acquire();
  (await locks.mutex('dead').acquire({ lease: '1s' })).detach();
  const _id = toResource('dead', '', 'lock').key;
  await until('it is removed', async () => !(await collection('tidy').findOne({ _id })));
  assert.equal((await locks.inspect('live')).holders.length, 1);
  assert.equal((await locks.guarded('kept').read()).value, '$body');
});

test('a write that is applied but not confirmed is tried again', async () => {
  await using locks = await connect(`${url}&appName=unconfirmed`);
  const failOnce = (command: string) =>
    server.command({
      configureFailPoint: 'failCommand',
      mode: { times: 1 },
      data: {
        appName: 'unconfirmed',
        failCommands: [command],
        writeConcernError: { code: 64, errmsg: 'timed out' },
      },
    });
  await failOnce('findAndModify');
  const held = await locks.mutex('unconfirmed').tryAcquire();
  await failOnce('delete');
  assert.equal(await held.release(), true);
});

test('list goes past a page', async () => {
  await using locks = await connect(`${url}&collection=many`, { lease: '1h' });
  const held = await locks.mutex('model').acquire();
  const model = await collection('many').findOne();
  await held.release();
  await collection('many').insertMany(await times(1001, (n) => ({ ...model, _id: `lock.copy.${n}` })));
  assert.equal(new Set((await collect(locks.list())).map(({ key }) => key)).size, 1001);
});

test('a wrong password, a missing role and an unknown certificate each give the remedy', async () => {
  const error = await connect(url.replace('root:', 'root:wrong')).catch((error) => error);
  assert.match(error.message, /check the user, the password and authSource/);
  assert.doesNotMatch(inspect(error, { depth: 12 }), /w%3Ard|w:rd/);
  await admin.db().command({ createUser: 'nobody', pwd: 'secret', roles: [] });
  await assert.rejects(connect(urlFor('nobody')), { code: 'UNAVAILABLE', message: /readWrite role/ });
  const untrusting = url.replace(/tlsCAFile=[^&]+/, 'serverSelectionTimeoutMS=1500');
  await assert.rejects(connect(untrusting), /name its CA in tlsCAFile/);
  await assert.rejects(connect(`${url}&colour=red`), { code: 'INVALID', message: /settings are wrong/ });
});

/** Runs a script against just enough of mongosh's `db`. */
async function runScript(script: string) {
  const steps = [];
  const shell = (name: string) => {
    const db = admin.db(name);
    return {
      getName: () => name,
      getSiblingDB: shell,
      getCollection: (of: string) => ({
        createIndex: (keys, options) => steps.push(() => db.collection(of).createIndex(keys, options)),
        drop: () => steps.push(() => db.collection(of).drop()),
      }),
      createRole: ({ role, ...rest }) => steps.push(() => db.command({ createRole: role, ...rest })),
      dropRole: (dropRole: string) => steps.push(() => db.command({ dropRole })),
      grantRolesToUser: (user: string, roles) =>
        steps.push(() => db.command({ grantRolesToUser: user, roles })),
    };
  };
  runInNewContext(script, { db: shell('test') });
  for (const step of steps) await step();
}

for (const way of ['schema', 'init']) {
  test(`${way} is enough for a user with no other role`, async () => {
    await admin.db().command({ createUser: way, pwd: 'secret', roles: [] });
    const { setup } = mongodb({ url, collection: way });
    const ttlLevel = async (of = setup) =>
      (await of.diagnose()).find(({ check }) => check === 'ttl index').level;
    assert.equal(await ttlLevel(), 'warning');
    if (way === 'schema') await runScript(setup.schema({ drop: false, grantTo: way }));
    else
      for (const verb of [/^created/, /^found/]) assert.match((await setup.init({ grantTo: way }))[0], verb);

    const backend = mongodb({ url: `${urlFor(way)}&collection=${way}&createSchema=false` });
    await using locks = createLocks(backend);
    assert.equal(await locks.mutex('x').run((held) => held.fence()), 1);
    assert.deepEqual(await collect(locks.list()), []);
    assert.equal(await ttlLevel(backend.setup), 'ok');
    await runScript(setup.schema({ drop: true, grantTo: way }));
    await assert.rejects(locks.mutex('x').acquire(), /denied access/);
  });
}

test('a grant and a token outlast a crash that follows at once', async () => {
  await using fragile = await startMongodb();
  // A write that is acknowledged too early is lost in about half of all crashes.
  for (let crashes = 0, lastToken = 0; crashes < 5; crashes++) {
    await using locks = await connect(fragile.url);
    const token = await locks.mutex('fenced').run((held) => held.fence());
    assert.ok(token > lastToken);
    lastToken = token;
    (await locks.mutex(`x${crashes}`).acquire({ lease: '10m' })).detach();
    await fragile.kill();
    await fragile.start();
    await using successor = await connect(fragile.url);
    await isBusy(successor.mutex(`x${crashes}`));
  }
});

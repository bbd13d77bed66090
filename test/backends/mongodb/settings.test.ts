// Servers: mongodb, openssl

import assert from 'node:assert/strict';
import { test } from 'node:test';
import type { MongoClient } from 'mongodb';
import mongoose from 'mongoose';
import { mongodb } from '../../../src/backends/mongodb/index.ts';
import { connect, createLocks, type Locks } from '../../../src/index.ts';
import { isBusy, times } from '../../../src/testing/rig/expect.ts';
import { startMongodb } from '../../support/servers/mongodb.ts';
import { certificates } from '../../support/servers/tls.ts';

// The server takes nothing but TLS, so every lock taken here shows that the link is encrypted.
const server = await startMongodb({ tls: true });
const { caFile } = await certificates();
const host = `127.0.0.1:${server.port}`;
const urlOf = (database: string, params = '') =>
  `mongodb://${host}/${database}?tls=true&tlsCAFile=${caFile}${params}`;

async function assertLocksIn(database: string, locks: Locks) {
  await using other = await connect(urlOf(database));
  await locks.mutex('x').run(() => isBusy(other.mutex('x')));
}

test('a CA file turns TLS on, in each spelling', async () => {
  for (const params of [`tlsCAFile=${caFile}`, `tlscafile=${caFile}`, `ssl=true&ssl_ca_certs=${caFile}`]) {
    const url = `mongodb://${host}/shop?${params}`;
    await using locks = await connect(url);
    await assertLocksIn('shop', locks);
    const place = { server: host, database: 'shop', table: 'holdfast', tls: true, engine: 'lease' };
    assert.deepEqual(await mongodb({ url }).setup.locate(), place);
  }
});

const WRITTEN_BY = {
  Atlas: 'retryWrites=true&w=majority&appName=Cluster0',
  DocumentDB: 'readPreference=secondaryPreferred&retryWrites=false',
  'Cosmos DB': 'ssl=true&retrywrites=false&maxIdleTimeMS=120000&appName=@shop@',
  Prisma: 'connectTimeoutMS=5000&maxPoolSize=5&socketTimeoutMS=9000&authSource=admin&connection_limit=5',
  'the Node driver': 'allowPartialTrustChain=true',
  'other drivers': 'uuidRepresentation=standard&serverSelectionTryOnce=false&waitQueueMultiple=5&safe=true',
};
for (const [writer, params] of Object.entries(WRITTEN_BY)) {
  test(`the parameters of ${writer} work, and doctor knows them all`, async () => {
    const url = urlOf('shop', `&${params}`);
    await using locks = await connect(url);
    await assertLocksIn('shop', locks);
    assert.deepEqual(
      (await mongodb({ url }).setup.diagnose()).map(({ check }) => check),
      ['replica set', 'ttl index'],
    );
  });
}

test('dbName names the database where the path does not', async () => {
  await using locks = await connect(urlOf('', '&dbName=named'));
  await assertLocksIn('named', locks);
});

test('a parameter that would be ignored is refused, with the spelling that works', () => {
  for (const [params, message] of [
    ['dbName=other', /two databases/],
    ['database=other', /write mongodb:\/\/HOST\/DATABASE/],
    ['schema=app', /where the locks are/],
    ['sslmode=require', /encrypted/],
    ['sslPEMKeyFile=client.pem', /write tlsCertificateKeyFile=/],
    ['password=secret', /write mongodb:\/\/USER:PASSWORD@HOST/],
    ['replicaSett=rs0', /did you mean "replicaSet"/],
    ['ssl_ca_certs=other.pem', /sets tlsCAFile twice/],
  ] as const) {
    assert.throws(() => mongodb({ url: urlOf('shop', `&${params}`) }), { code: 'INVALID', message });
  }
});

test("a Mongoose connection's locks are in its database, and its plain client's stay where they were", async () => {
  const connection = mongoose.createConnection(urlOf(''), { dbName: 'orders' });
  try {
    for (const [options, database] of [
      [() => ({ connection }), 'orders'],
      [() => ({ connection: connection.useDb('tenant') }), 'tenant'],
      [() => ({ connection, database: 'chosen' }), 'chosen'],
      [() => ({ client: connection.getClient() }), 'test'],
    ] as const) {
      const backend = mongodb(options());
      await using locks = createLocks(backend);
      await assertLocksIn(database, locks);
      await times(3, (n) => locks.mutex(`together${n}`).run(() => {}));
      const place = { server: host, database, table: 'holdfast', tls: true, engine: 'lease' };
      assert.deepEqual(await backend.setup.locate(), place);
    }
  } finally {
    await connection.close();
  }
});

test('a connection that was never opened, and something that is no client, each say so', async () => {
  await using locks = createLocks(mongodb({ connection: mongoose.createConnection() }));
  await assert.rejects(locks.mutex('x').tryAcquire(), /Mongoose is not connected/);
  assert.throws(() => mongodb({ client: {} as MongoClient }), {
    code: 'INVALID',
    message: /MongoClient or a Mongoose/,
  });
});

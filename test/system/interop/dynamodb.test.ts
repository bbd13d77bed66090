// Servers: moto

import assert from 'node:assert/strict';
import { after, describe, it } from 'node:test';
import { DynamoDB } from '@aws-sdk/client-dynamodb';
import { dynamodb } from '../../../src/backends/dynamodb/index.ts';
import { createLocks } from '../../../src/index.ts';
import { interop } from '../../../src/interop/index.ts';
import { fails, isBusy, isFree, sleep } from '../../../src/testing/rig/expect.ts';
import { loseReply, startFront } from '../../support/http-front.ts';
import { startMoto } from '../../support/servers/moto.ts';
import { leaseContest, open, won } from './contest.ts';
import { itemIn, nowSeconds, rivals } from './dynamodb-rivals.ts';
import { NAME } from './vectors.ts';

const server = await startMoto();
const client = new DynamoDB(server.clientConfig);
after(() => client.destroy());
const theirs = await rivals(client);
const urlFor = (library: string, table = library) =>
  `${server.url.replace('holdfast', table)}&interop=${library}`;
const pass = (forward) => forward();

for (const [library, rival] of Object.entries(theirs)) {
  describe(`${library} (moto)`, () => {
    leaseContest(urlFor(library), rival);

    it('writes the attributes that the other library does, with their types', async (t) => {
      const shapeOf = (item) =>
        Object.entries(item)
          .map(([name, value]) => `${name} ${Object.keys(value)}`)
          .sort();
      const ours = await (await open(t, urlFor(library))).mutex(NAME).run(rival.stamp);
      const release = await won(rival.tryLock());
      assert.deepEqual(shapeOf(ours), shapeOf(await rival.stamp()));
      await release();
    });

    it('knows its own lock when the answers to taking, renewing and dropping it are lost', async (t) => {
      using front = await startFront(server.endpoint);
      const lock = (await open(t, urlFor(library).replace(server.endpoint, front.endpoint))).mutex(NAME);
      const readsFirst = 'ownerName' in rival.lease(0);
      front.next(...(readsFirst ? [pass, loseReply] : [loseReply]));
      const held = await lock.tryAcquire();
      front.next(loseReply);
      await held.renew();
      front.next(loseReply);
      assert.equal(await held.release(), true);
      await (await won(rival.tryLock()))();
    });
  });
}

describe('versioned items', () => {
  const java = theirs['dynamodb-lock-client'];

  it('takes over only once a version has stood still for its own lease', async (t) => {
    const lock = (await open(t, urlFor('dynamodb-lock-client'))).mutex(NAME);
    for (let beats = 0; beats < 3; beats++) {
      await java.put(java.lease(50));
      await isBusy(lock);
      await sleep(60);
    }
    await isFree(lock);
    assert.equal(await java.stamp(), undefined);
  });

  for (const library of ['dynamodb-lock-client', 'dynamolock']) {
    it(`keeps the data in a released item of ${library}`, async (t) => {
      const rival = theirs[library];
      const data = { B: new Uint8Array([1, 2]) };
      await rival.put({ ...rival.lease(60_000), isReleased: { S: '1' }, data });
      const during = await (await open(t, urlFor(library))).mutex(NAME).run(rival.stamp);
      assert.deepEqual([during.data, during.isReleased], [data, undefined]);
      const left = await rival.stamp();
      assert.deepEqual([left.data, left.isReleased], [data, { S: '1' }]);
    });
  }

  it('leaves alone an item that is no lock', async (t) => {
    await java.put({ balance: { N: '5' } });
    await fails('INVALID', (await open(t, urlFor('dynamodb-lock-client'))).mutex(NAME).acquire());
    assert.equal((await java.stamp()).balance.N, '5');
  });

  it('takes other key names and a sort value, in a URL or with your own client', async (t) => {
    const item = await itemIn(client, 'sorted', { id: { S: NAME }, kind: { S: 'lock' } });
    const byUrl = await open(
      t,
      `${urlFor('dynamolock', 'sorted')}&partitionKey=id&sortKey=kind&sortValue=lock`,
    );
    const table = dynamodb({ client, table: 'sorted', partitionKey: 'id', sortKey: 'kind' });
    await using own = createLocks(interop('dynamolock', table, { sortValue: 'lock' }));
    await own.mutex(NAME).run(async () => {
      assert.equal((await item.stamp()).leaseDuration.S, '30000ms');
      await isBusy(byUrl.mutex(NAME));
    });
  });
});

describe('dated items', () => {
  const { awsflock } = theirs;

  it('gives awsflock a new lease id at each renewal, and never an earlier expiry', async (t) => {
    await (await open(t, urlFor('awsflock'))).mutex(NAME).run(async (held) => {
      const first = await awsflock.stamp();
      await held.renew();
      const second = await awsflock.stamp();
      assert.match(second.lease_id.S, /^[\da-f]{8}-[\da-f]{4}-4[\da-f]{3}-[\da-f]{4}-[\da-f]{12}$/);
      assert.notEqual(second.lease_id.S, first.lease_id.S);
      await held.renew('10s');
      assert.deepEqual((await awsflock.stamp()).expiration_time, second.expiration_time);
    });
  });

  it('waits out maxClockSkew as well, if that is set', async (t) => {
    await awsflock.put(awsflock.lease(nowSeconds() - 10));
    await isBusy((await open(t, `${urlFor('awsflock')}&maxClockSkew=5m`)).mutex(NAME));
    await isFree((await open(t, urlFor('awsflock'))).mutex(NAME));
  });

  it("shares dynamo-dlm's slots", async (t) => {
    const slots = (await open(t, urlFor('dynamo-dlm'))).semaphore(NAME, { limit: 3 });
    const taken = async () =>
      (await client.scan({ TableName: 'dynamo-dlm' })).Items.map((item) => item.concurrency_id.N).sort();
    const release = await won(theirs['dynamo-dlm'].tryLock());
    const [one, two] = [await slots.acquire(), await slots.acquire()];
    assert.deepEqual(await taken(), ['0', '1', '2']);
    await isBusy(slots);
    await two.renew();
    await one.release();
    assert.deepEqual(await taken(), ['0', '2']);
    await Promise.all([release(), two.release()]);
    await fails('UNSUPPORTED', slots.acquire({ permits: 2 }));
  });
});

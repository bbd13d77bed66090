import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import { BlobServiceClient } from '@azure/storage-blob';
import { connect } from '../../../src/index.ts';
import { fails } from '../../../src/testing/rig/expect.ts';
import { startAzurite } from '../../support/servers/azurite.ts';
import { contest, open, won } from './contest.ts';
import { keysIn, NAME } from './vectors.ts';

const server = await startAzurite();
const url = `${server.url}&interop=distributed-lock`;
const container = BlobServiceClient.fromConnectionString(server.connectionString).getContainerClient(
  'holdfast',
);
await container.create();
const blob = container.getBlockBlobClient(...keysIn('distributedlock/azure-blob'));

async function tryLock() {
  if (!(await blob.exists())) await blob.upload('', 0, { metadata: { __DistributedLock: 'now' } });
  const lease = blob.getBlobLeaseClient();
  return lease.acquireLease(30).then(
    () => () => blob.delete({ conditions: { leaseId: lease.leaseId } }),
    (error) => assert.equal(error.statusCode, 409),
  );
}

describe('distributed-lock on Azure (Azurite)', () => {
  contest(url, { tryLock });

  it('deletes a blob that it made, and only releases one of yours', async (t) => {
    const locks = await open(t, url, { lease: '10s' });
    await locks.mutex(NAME).run(async () => assert.ok(await blob.exists()));
    assert.equal(await blob.exists(), false);
    const data = container.getBlockBlobClient('reports/data.csv');
    await data.upload('a,b', 3);
    await locks
      .mutex('reports/data.csv')
      .run(async () => assert.equal((await data.getProperties()).leaseState, 'leased'));
    const { leaseState, contentLength } = await data.getProperties();
    assert.deepEqual([leaseState, contentLength], ['available', 3]);
  });

  it('renews up to the longest lease that Azure has, and hears of a broken one', async (t) => {
    const lock = (await open(t, url)).mutex(NAME);
    await fails('UNSUPPORTED', lock.acquire({ lease: '61s' }));
    const held = await lock.acquire();
    await fails('UNSUPPORTED', held.renew('61s'));
    await held.renew('60s');
    await blob.getBlobLeaseClient().breakLease(0);
    const release = await won(tryLock());
    await fails('LOST', held.renew());
    assert.equal(await held.release(), false);
    await release();
  });

  it('refuses a name that would leave the container, and a container that is missing', async (t) => {
    await fails('INVALID', (await open(t, url)).mutex('../other/blob').acquire());
    await fails('UNAVAILABLE', connect(url.replace('@holdfast', '@missing')));
  });
});

// Servers: mongodb

import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { after, describe, it } from 'node:test';
import { Long, MongoClient } from 'mongodb';
import { mongodb } from '../../../src/backends/mongodb/index.ts';
import { createLocks } from '../../../src/index.ts';
import { interop } from '../../../src/interop/index.ts';
import { startMongodb } from '../../support/servers/mongodb.ts';
import { leaseContest, withParams } from './contest.ts';
import { NAME } from './vectors.ts';

const { url } = await startMongodb();
const client = await new MongoClient(url).connect();
after(() => client.close());

for (const [library, name, lockId, fields] of [
  ['distributed-lock', 'distributed_locks', /^[\da-f]{32}$/, { fencingToken: Long.ONE }],
  ['distributed-lock-rs', 'DistributedLocks', /^[\da-f-]{36}$/, {}],
] as const) {
  const collection = client.db().collection(name);
  const mine = { _id: NAME };

  describe(`${library} on MongoDB`, () => {
    leaseContest(withParams(url, `interop=${library}`), {
      async tryLock() {
        const id = randomUUID();
        const isFree = { $lte: [{ $ifNull: ['$expiresAt', new Date(0)] }, '$$NOW'] };
        const ifFree = (field, value) => ({ [field]: { $cond: [isFree, value, `$${field}`] } });
        const $set = {
          ...ifFree('lockId', id),
          ...ifFree('acquiredAt', '$$NOW'),
          ...ifFree('expiresAt', { $add: ['$$NOW', 30_000] }),
        };
        const found = await collection.findOneAndUpdate(mine, [{ $set }], {
          upsert: true,
          returnDocument: 'after',
        });
        return found.lockId === id ? () => collection.deleteOne({ ...mine, lockId: id }) : undefined;
      },
      abandon: () => collection.insertOne({ ...mine, lockId: 'dead', expiresAt: new Date(1), ...fields }),
      erase: () => collection.deleteOne(mine),
      stamp: () => collection.findOne(mine),
    });

    it('writes its fields and no others, through your own client', async () => {
      await using locks = createLocks(interop(library, mongodb({ client })));
      await locks.mutex('$name').run(async () => {
        const {
          lockId: id,
          acquiredAt,
          expiresAt,
          ...rest
        } = await collection.findOne({}, { promoteLongs: false });
        assert.match(id, lockId);
        assert.equal(expiresAt - acquiredAt, 30_000);
        assert.deepEqual(rest, { _id: '$name', ...fields });
      });
      assert.equal(await collection.countDocuments(), 0);
    });
  });
}

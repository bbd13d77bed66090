import type { MongoAccess } from '../../backends/mongodb/client.ts';
import { RETURN_UPDATED } from '../../backends/mongodb/documents.ts';
import type { Collection } from '../../backends/mongodb/driver.ts';
import { LazyClient } from '../../kit/lazy-client.ts';
import type { ForeignLease, Format } from '../format.ts';
import { unchanged } from '../keys.ts';

/** How the two DistributedLocks differ. */
interface DocumentStyle {
  readonly collection: string;
  lockId(uuid: string): string;
  /** Further fields of a new holder's document. The .NET driver rejects any that its class lacks. */
  readonly fields?: object;
}

/** A document for each held lock, timed by the server's clock. */
export function lockDocuments({ collection: fallback, lockId, fields }: DocumentStyle): Format<MongoAccess> {
  const mine = ({ key, id }: ForeignLease) => ({ _id: key, lockId: lockId(id) });
  const expiry = ({ leaseMs }: ForeignLease) => ({ expiresAt: { $add: ['$$NOW', leaseMs] } });
  return {
    key: unchanged,
    records({ connector, target }, { clock }) {
      const connection = new LazyClient(connector, clock);
      const name = target.isDefaultCollection ? fallback : target.collection;
      const use = <T>(request: (collection: Collection) => Promise<T>): Promise<T> =>
        connection.use(({ db, options }) => request(db.collection(name, options)));

      async function update(
        lease: ForeignLease,
        filter: object,
        stage: object,
        upsert: boolean,
      ): Promise<boolean> {
        const { value } = await use((collection) =>
          collection.findOneAndUpdate(filter, [stage], { ...RETURN_UPDATED, upsert }),
        );
        return value?.lockId === lockId(lease.id);
      }

      return {
        pollMs: 100,
        ready: () => use((collection) => collection.findOne({ _id: '' }, {})),
        take(lease) {
          const id = lockId(lease.id);
          // A missing `expiresAt` sorts before every date.
          const isFree = { $or: [{ $lte: ['$expiresAt', '$$NOW'] }, { $eq: ['$lockId', id] }] };
          const taken = {
            $mergeObjects: ['$$ROOT', { lockId: id, acquiredAt: '$$NOW', ...expiry(lease), ...fields }],
          };
          return update(
            lease,
            { _id: lease.key },
            { $replaceWith: { $cond: [isFree, taken, '$$ROOT'] } },
            true,
          );
        },
        renew: (lease) => update(lease, mine(lease), { $set: expiry(lease) }, false),
        drop: (lease) =>
          use(async (collection) => (await collection.deleteOne(mine(lease))).deletedCount === 1),
        close: () => connection.close(),
      };
    },
  };
}

import type { MongoAccess } from '../../backends/mongodb/client.ts';
import { RETURN_UPDATED } from '../../backends/mongodb/documents.ts';
import type { Collection } from '../../backends/mongodb/driver.ts';
import { LazyClient } from '../../kit/lazy-client.ts';
import type { Format, Ticket } from '../format.ts';
import { unchanged } from '../keys.ts';

/** How the two DistributedLocks differ. */
interface DocumentStyle {
  readonly collection: string;
  lockId(uuid: string): string;
  /** Further fields of a new holder's document. The .NET driver rejects any that its class lacks. */
  readonly fields?: object;
}

/** A document for each held lock, timed by the server's clock. */
export function lockDocuments({ collection: fallback, lockId, fields }: DocumentStyle): Format {
  const mine = ({ key, id }: Ticket) => ({ _id: key, lockId: lockId(id) });
  const expiry = ({ leaseMs }: Ticket) => ({ expiresAt: { $add: ['$$NOW', leaseMs] } });
  return {
    key: unchanged,
    records({ connector, target }: MongoAccess, { clock }) {
      const connection = new LazyClient(connector, clock);
      const name = target.isDefaultCollection ? fallback : target.collection;
      const use = <T>(request: (collection: Collection) => Promise<T>): Promise<T> =>
        connection.use(({ db, options }) => request(db.collection(name, options)));

      async function update(
        ticket: Ticket,
        filter: object,
        stage: object,
        upsert: boolean,
      ): Promise<boolean> {
        const { value } = await use((collection) =>
          collection.findOneAndUpdate(filter, [stage], { ...RETURN_UPDATED, upsert }),
        );
        return value?.lockId === lockId(ticket.id);
      }

      return {
        pollMs: 100,
        ready: () => use((collection) => collection.findOne({ _id: '' }, {})),
        take(ticket) {
          const id = lockId(ticket.id);
          // A missing `expiresAt` sorts before every date.
          const isFree = { $or: [{ $lte: ['$expiresAt', '$$NOW'] }, { $eq: ['$lockId', id] }] };
          const taken = {
            $mergeObjects: ['$$ROOT', { lockId: id, acquiredAt: '$$NOW', ...expiry(ticket), ...fields }],
          };
          return update(
            ticket,
            { _id: ticket.key },
            { $replaceWith: { $cond: [isFree, taken, '$$ROOT'] } },
            true,
          );
        },
        renew: (ticket) => update(ticket, mine(ticket), { $set: expiry(ticket) }, false),
        drop: (ticket) =>
          use(async (collection) => (await collection.deleteOne(mine(ticket))).deletedCount === 1),
        close: () => connection.close(),
      };
    },
  };
}

import type { MongoAccess } from '../../backends/mongodb/client.ts';
import { Remote } from '../../backends/shared/remote.ts';
import type { Format, Ticket } from '../format.ts';
import { unchanged } from '../keys.ts';

/** How the two DistributedLocks differ. */
interface DocumentStyle {
  readonly collection: string;
  lockId(uuid: string): string;
  /** Further fields of a new holder's document. The .NET driver rejects any that its class lacks. */
  readonly fields?: object;
}

/** The default shape of the result differs between versions of the driver. */
const UPDATED = { returnDocument: 'after', includeResultMetadata: true };

/** A document for each held lock, timed by the server's clock. */
export function lockDocuments({ collection: fallback, lockId, fields }: DocumentStyle): Format {
  const mine = ({ key, id }: Ticket) => ({ _id: key, lockId: lockId(id) });
  const expiry = ({ leaseMs }: Ticket) => ({ expiresAt: { $add: ['$$NOW', leaseMs] } });
  return {
    key: unchanged,
    records({ locate }: MongoAccess, { clock }) {
      const remote = new Remote(locate(fallback), clock);

      async function update(
        ticket: Ticket,
        filter: object,
        stage: object,
        upsert: boolean,
      ): Promise<boolean> {
        const { value } = await remote.use(({ collection }) =>
          collection.findOneAndUpdate(filter, [stage], { ...UPDATED, upsert }),
        );
        return value?.lockId === lockId(ticket.id);
      }

      return {
        pollMs: 100,
        ready: () => remote.use(({ collection }) => collection.findOne({ _id: '' }, {})),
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
          remote.use(async ({ collection }) => (await collection.deleteOne(mine(ticket))).deletedCount === 1),
        close: () => remote.close(),
      };
    },
  };
}

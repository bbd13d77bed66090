import { randomUUID } from 'node:crypto';
import type { ForeignLease, Library } from '../format.ts';
import { unchanged } from '../keys.ts';
import { type DatedLayout, datedItems } from '../records/dated-items.ts';

/** All of a UUID but its last group. */
const STEM_LENGTH = 24;

/** The item as the awsflock command writes it, with our id as its lease id. */
export const LEASE_ITEM = {
  key: ({ key }, { partitionKey = 'lock_id' }) => ({ [partitionKey]: { S: key } }),
  holder: 'lease_id',
  expiry: 'expiration_time',
  // More than five seconds, on a clock that is rounded down.
  graceSeconds: 6,
  stem: ({ id }) => id,
  attributes: ({ owner, leaseMs }) => ({
    owner: { S: owner },
    lease_duration: { N: `${Math.ceil(leaseMs / 1000)}` },
  }),
} satisfies DatedLayout;

const stem = ({ id }: ForeignLease): string => id.slice(0, STEM_LENGTH);

/**
 * awsflock, for the shell. It takes over a lease whose id is still the one it read, so each renewal needs a new id.
 * Only the end of ours changes, so that we still recognise it after a lost answer.
 */
export const awsflock: Library = {
  dynamodb: {
    key: unchanged,
    records: datedItems({
      ...LEASE_ITEM,
      stem,
      attributes: (lease) => ({
        ...LEASE_ITEM.attributes(lease),
        lease_id: { S: stem(lease) + randomUUID().slice(STEM_LENGTH) },
      }),
    }),
  },
};

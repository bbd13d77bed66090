import type { Library } from '../format.ts';
import { datedItems } from '../records/dated-items.ts';

/** LayeredCraft's DynamoDb.DistributedLock, for .NET. */
export const dynamodbDistributedLock: Library = {
  dynamodb: {
    key: (name) => `lock#${name}`,
    records: datedItems({
      key: ({ key }, { partitionKey = 'pk', sortKey = 'sk' }) => ({
        [partitionKey]: { S: key },
        [sortKey]: { S: 'metadata#lock' },
      }),
      holder: 'ownerId',
      expiry: 'expiresAt',
      graceSeconds: 1,
      stem: ({ owner, id }) => `${owner} ${id}`,
    }),
  },
};

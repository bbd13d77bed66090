import type { Library } from '../format.ts';
import { unchanged } from '../keys.ts';
import { datedItems } from '../records/dated-items.ts';

/** dynamo-dlm, for Python, from 2.0. A mutex is slot 0 of the semaphore of the same name. */
export const dynamoDlm: Library = {
  dynamodb: {
    key: unchanged,
    capabilities: ['semaphore'],
    records: datedItems({
      key: ({ key, slot }, { partitionKey = 'resource_id', sortKey = 'concurrency_id' }) => ({
        [partitionKey]: { S: key },
        [sortKey]: { N: `${slot}` },
      }),
      holder: 'release_code',
      expiry: 'expires',
      graceSeconds: 0,
      stem: ({ id }) => id.replaceAll('-', ''),
    }),
  },
};

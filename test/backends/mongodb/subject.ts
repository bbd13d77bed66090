import { MongoClient } from 'mongodb';
import type { Subject } from '../../../src/testing/index.ts';
import { LEASE } from '../../support/traits.ts';

export function mongoSubject(name: string, url: string): Subject {
  return {
    name,
    url,
    engine: 'lease',
    capabilities: LEASE,
    lingers: true,
    // The TTL monitor runs once a minute. faults.test.ts hurries it.
    tidies: false,
    async remains() {
      const client = new MongoClient(url);
      return client
        .db()
        .collection<{ _id: string }>('holdfast')
        .distinct('_id')
        .finally(() => client.close());
    },
  };
}

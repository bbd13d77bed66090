import { MongoClient } from 'mongodb';
import { CAPABILITIES } from '../../../src/core/capabilities.ts';
import type { Subject } from '../../../src/testing/index.ts';

export function mongoSubject(name: string, url: string): Subject {
  return {
    name,
    url,
    engine: 'lease',
    capabilities: CAPABILITIES.filter((capability) => capability !== 'native'),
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

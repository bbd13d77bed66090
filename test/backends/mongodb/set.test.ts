// Servers: mongodb

import { conform } from '../../support/conform.ts';
import { startMongodbReplicaSet } from '../../support/servers/mongodb.ts';
import { mongoSubject } from './subject.ts';

const set = await startMongodbReplicaSet({ electionTimeoutMs: 60_000 });
// A driver that discovers the members would go round the relay.
const primary = `${(await set.primary()).url}?directConnection=true`;

conform({ ...mongoSubject('A MongoDB replica set', primary), leaseMs: 3000, slow: true });

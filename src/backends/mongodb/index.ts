import { defineStore, type StoreDefinition } from '../../kit/store/define.ts';
import { admin, createTtlIndex, place } from './admin.ts';
import { adopt, connect, errors, MONGO_ACCESS } from './client.ts';
import { documents } from './documents.ts';
import { configure, PARAMS, SETTINGS } from './settings.ts';

/** A `MongoClient` of the `mongodb` package. */
export interface MongoClient {
  db(name?: string): unknown;
}

/** A Mongoose `Connection`, such as `mongoose.connection`. */
export interface MongooseConnection {
  getClient(): unknown;
}

/** Pass `url`, `client` or `connection`. `collection` and `createSchema` may also be parameters of the URL. */
export interface MongodbOptions {
  /** `mongodb://` or `mongodb+srv://`. The driver's own parameters, TLS among them, pass through. */
  url?: string;
  /** Your own client, which is never closed. Its read and write concerns do not apply to locks. */
  client?: MongoClient;
  /** Your Mongoose connection, which is never closed. Locks go in its database. */
  connection?: MongooseConnection;
  /** Default: the database in the URL, the client's default, or the connection's. */
  database?: string;
  /** Default: `holdfast`. */
  collection?: string;
  /** Whether to create the TTL index on first use. Default: `true`. */
  createSchema?: boolean;
}

/** Returns the MongoDB back end. Locks are documents, written to a majority and timed by the server's clock. */
export const mongodb: StoreDefinition<MongodbOptions> = defineStore({
  name: 'mongodb',
  accessKind: MONGO_ACCESS,
  title: 'MongoDB',
  schemes: ['mongodb', 'mongodb+srv'],
  driver: { name: 'mongodb', minVersion: '5', bundled: () => import('mongodb' as string) },
  settings: SETTINGS,
  params: PARAMS,
  clients: ['client', 'connection'],
  configure,
  place,
  connect,
  adopt,
  afterFirstWrite: async (handles, { target }) => target.createSchema && createTtlIndex(handles),
  errors,
  caRemedy: 'name its CA in tlsCAFile',
  expiry: 'server',
  clock: { source: 'server' },
  pollMs: 100,
  // Four full batches, so that the server works on one while the others travel.
  maxInFlight: 256,
  ...documents,
  admin,
});

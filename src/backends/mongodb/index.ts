import type { Backend } from '../../core/contracts.ts';
import { checkOptions } from '../../core/options.ts';
import { storeEngine } from '../../engines/lease/index.ts';
import { readFlag } from '../../kit/settings.ts';
import { Remote } from '../shared/remote.ts';
import { locateCollection, type MongoAccess, type MongoClient } from './client.ts';
import { mongoSetup } from './setup.ts';
import { MongoStore } from './store.ts';

export type { MongoClient };

/** Give `url` or `client`. `collection` and `createSchema` may also be parameters of the URL. */
export interface MongodbOptions {
  /** `mongodb://` or `mongodb+srv://`. The driver's own parameters, TLS among them, pass through. */
  url?: string;
  /** Your own client, which is never closed. Its read and write concerns do not apply to locks. */
  client?: MongoClient;
  /** Default: the database in the URL, or the client's default. */
  database?: string;
  /** Default: `holdfast`. */
  collection?: string;
  /** Whether to make the TTL index on first use. Default: `true`. */
  createSchema?: boolean;
}

/** Locks as documents, written to a majority and timed by the server's clock. */
export function mongodb(options: MongodbOptions): Backend {
  const given = checkOptions(options, ['url', 'client', 'database', 'collection', 'createSchema']);
  const { place, params } = locateCollection(given, 'holdfast', ['createSchema']);
  const createSchema = readFlag(given.createSchema ?? params.createSchema, 'createSchema', true);
  return {
    name: 'mongodb',
    access: {
      locate: (fallback) => locateCollection(given, fallback, ['createSchema']).place,
    } satisfies MongoAccess,
    open: (context) =>
      storeEngine(context, new MongoStore(new Remote(place, context.clock), context, createSchema)),
    setup: mongoSetup(place),
  };
}

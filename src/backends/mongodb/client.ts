import { invalid, type LockError, permanentError, transientError } from '../../core/errors.ts';
import { REQUEST_TIMEOUT_MS } from '../../core/retry.ts';
import { loadDriver } from '../../kit/driver.ts';
import { checkPattern } from '../../kit/settings.ts';
import { type Address, formatUrl } from '../../kit/url.ts';
import { ignore, messageOf } from '../../util/errors.ts';
import { quote } from '../../util/text.ts';
import { readLeaseUrl } from '../shared/lease-url.ts';
import { isBadCertificate, type Service } from '../shared/remote.ts';

/** A `MongoClient` of the `mongodb` package. With Mongoose, `connection.getClient()`. */
export interface MongoClient {
  db(name?: string): unknown;
}

export type Document = Record<string, unknown>;

interface Collection {
  findOne(filter: object, options: object): Promise<Document | null>;
  find(filter: object, options: object): { toArray(): Promise<Document[]> };
  findOneAndUpdate(filter: object, update: object, options: object): Promise<{ value: Document | null }>;
  deleteOne(filter: object): Promise<{ deletedCount: number }>;
  createIndex(keys: object, options: object): Promise<unknown>;
  indexes(): Promise<{ key: Document; expireAfterSeconds?: number }[]>;
  watch(pipeline: object[], options: object): ChangeStream;
}

export interface ChangeStream {
  once(event: 'resumeTokenChanged', listener: () => void): unknown;
  tryNext(): Promise<Document | null>;
  close(): Promise<void>;
}

interface Db {
  readonly databaseName: string;
  collection(name: string, options: object): Collection;
  command(command: object, options: object): Promise<Document>;
}

export interface Handles {
  readonly db: Db;
  readonly collection: Collection;
}

/** A collection, and the way to it. */
export interface Place extends Service<Handles> {
  /** Absent where it is left to the client. */
  readonly database: string | undefined;
  readonly collection: string;
}

export interface MongoAccess {
  /** The collection that the user named, or else this one. */
  locate(defaultCollection: string): Place;
}

export interface MongoError extends Error {
  code?: number | string;
  hasErrorLabel?(label: string): boolean;
}

interface Driver {
  MongoClient: new (url: string) => MongoClient & { connect(): Promise<unknown>; close(): Promise<void> };
}

interface Opened {
  client: MongoClient;
  close?(): Promise<void>;
}

/** These outrank the client's own settings. */
const SAFE_SETTINGS = {
  readConcern: { level: 'majority' },
  readPreference: 'primary',
  raw: false,
  promoteValues: true,
  promoteLongs: true,
};

/** The driver would wait 30 s for a server, and for ever for an answer. */
const URL_DEFAULTS = {
  serverSelectionTimeoutMS: REQUEST_TIMEOUT_MS / 2,
  connectTimeoutMS: REQUEST_TIMEOUT_MS,
  socketTimeoutMS: REQUEST_TIMEOUT_MS,
  appName: 'holdfast',
};

const UNAUTHORIZED = 13;
const AUTHENTICATION_FAILED = 18;
/** The server's codes for a network fault, a time-out, a shutdown, an election or a race between writes. */
const PASSING_CODES: ReadonlySet<unknown> = new Set([
  6, 7, 24, 43, 50, 64, 89, 91, 112, 133, 134, 189, 262, 9001, 10107, 11000, 11600, 11601, 11602, 13435,
  13436,
]);

/** Finds the collection that the options name. `params` has those of `names` that the URL sets. */
export function locateCollection<Name extends string>(
  options: { url?: string; client?: MongoClient; database?: string; collection?: string },
  defaultCollection: string,
  names: readonly Name[],
): { place: Place; params: Partial<Record<Name, string>> } {
  const { url, client, database, collection } = options;
  if (client !== undefined) {
    if (url !== undefined) throw invalid('give mongodb a url or a client, not both');
    if (typeof client?.db !== 'function') throw invalid(`client must be a MongoClient, not ${quote(client)}`);
    return {
      place: placeAt(database, collection ?? defaultCollection, async () => ({ client })),
      params: {},
    };
  }
  const { ours, rest } = readLeaseUrl(url, ['mongodb', 'mongodb+srv'], [...names, 'collection']);
  const place = placeAt(
    database ?? (rest.path.slice(1) || undefined),
    collection ?? ours.collection ?? defaultCollection,
    () => create(rest),
  );
  return { place, params: ours };
}

function placeAt(database: string | undefined, collection: string, open: () => Promise<Opened>): Place {
  if (database !== undefined)
    checkPattern(database, 'the database', /^[^\p{Cc}/\\. "$]{1,63}$/u, '1 to 63 characters, without /\\."$');
  checkPattern(collection, 'collection', /^(?!system\.)\w[\w.-]{0,119}$/, 'up to 120 of a-z A-Z 0-9 _ . -');
  return {
    database,
    collection,
    async open() {
      const { client, close } = await open();
      try {
        const db = client.db(database) as Db;
        const settings = { ...SAFE_SETTINGS, writeConcern: await durableWrites(db) };
        return { client: { db, collection: db.collection(collection, settings) }, close };
      } catch (error) {
        await close?.().catch(ignore);
        throw error;
      }
    },
    explain: (error) => explain(error as MongoError, collection),
  };
}

/**
 * A failover can roll back a write that only a minority has, and a crash one that is not in the journal.
 * Asked for a majority, a standalone MongoDB 8 answers before its journal has the write, even with `journal` set.
 */
async function durableWrites(db: Db): Promise<object> {
  const { setName, isreplicaset, msg } = await db.command(
    { hello: 1 },
    { readPreference: 'primary', raw: false },
  );
  const isStandalone = setName === undefined && !isreplicaset && msg !== 'isdbgrid';
  return { w: isStandalone ? 1 : 'majority', journal: true, wtimeoutMS: REQUEST_TIMEOUT_MS };
}

async function create(address: Address): Promise<Opened> {
  const { MongoClient } = await loadDriver<Driver>('mongodb', 'mongodb');
  const params = new Map(address.params);
  const given = new Set([...params.keys()].map((name) => name.toLowerCase()));
  for (const [name, value] of Object.entries(URL_DEFAULTS)) {
    if (!given.has(name.toLowerCase())) params.set(name, `${value}`);
  }
  const client = new MongoClient(formatUrl({ ...address, path: address.path || '/', params }));
  try {
    await client.connect();
    return { client, close: () => client.close() };
  } catch (error) {
    await client.close().catch(ignore);
    throw error;
  }
}

function explain(error: MongoError, collection: string): LockError {
  const { name, code } = error;
  if (/^Mongo(Parse|API|InvalidArgument|MissingCredentials)Error$/.test(name) || code === 'ENOENT')
    return invalid(`the MongoDB settings are wrong: ${messageOf(error)}`, error);
  if (code === AUTHENTICATION_FAILED)
    return permanentError('MongoDB refused the login; check the user, the password and authSource', error);
  if (code === UNAUTHORIZED) {
    const remedy = 'log in as a user with the readWrite role, or the role that `holdfast schema` prints';
    return permanentError(`MongoDB denied access to the collection ${quote(collection)}; ${remedy}`, error);
  }
  if (isBadCertificate(rootCause(error).code))
    return permanentError("MongoDB's certificate is not trusted; name its CA in tlsCAFile", error);
  if (/^Mongo(NotConnected|TopologyClosed)Error$/.test(name))
    return permanentError('the MongoClient has been closed', error);
  const mayPass =
    typeof code !== 'number' || PASSING_CODES.has(code) || error.hasErrorLabel?.('RetryableError');
  return mayPass
    ? transientError('MongoDB is not available', error)
    : permanentError('MongoDB refused the request', error);
}

function rootCause(error: MongoError): MongoError {
  return error.cause instanceof Error ? rootCause(error.cause) : error;
}

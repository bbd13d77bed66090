import { accessKind } from '../../core/access.ts';
import { invalid, transientError } from '../../core/errors.ts';
import { REQUEST_TIMEOUT_MS } from '../../core/retry.ts';
import type { ConnectScope } from '../../kit/connector.ts';
import { type DriverError, type ErrorRule, hasCode, permanent, transient } from '../../kit/errors.ts';
import type { StoreAccess } from '../../kit/store/define.ts';
import { type Address, formatUrl } from '../../kit/url.ts';
import { messageOf } from '../../util/errors.ts';
import { quote } from '../../util/text.ts';
import type { Client, Collection, Db, Document, Mongoose, Sdk } from './driver.ts';
import type { MongoTarget } from './settings.ts';

/** The driver's objects for our collection. */
export interface Handles {
  readonly client: Client;
  readonly db: Db;
  readonly collection: Collection;
  /** The concerns and result formats that locks need. They override the client's own. */
  readonly options: object;
  /** Whether the server and the driver have the `bulkWrite` command. */
  canBulkWrite: boolean;
}

export type MongoAccess = StoreAccess<MongoTarget, Handles>;
export const MONGO_ACCESS = accessKind<MongoAccess>('mongodb');

const READ_OPTIONS = {
  readConcern: { level: 'majority' },
  readPreference: 'primary',
  raw: false,
  promoteValues: true,
  promoteLongs: true,
};
const WIRE_VERSION_8 = 25;

/** @see https://www.mongodb.com/docs/manual/reference/error-codes/ */
const CODES = {
  unauthorized: 13,
  authenticationFailed: 18,
  network: [6, 7, 89, 9001],
  timeout: [24, 50, 64, 202, 262],
  interrupted: [43, 91, 175, 237, 11600, 11601],
  election: [133, 134, 189, 211, 10058, 10107, 11602, 13435, 13436],
  writeRace: [112, 11000],
  // The last is Cosmos DB's.
  throttled: [462, 16500],
};

export async function connect(target: MongoTarget, sdk: Sdk, scope: ConnectScope): Promise<Handles> {
  const client = new sdk.MongoClient(formatUrl(target.address as Address));
  scope.onClose(() => client.close());
  await client.connect();
  return open(client, target.database, target);
}

export function adopt(given: unknown, target: MongoTarget): () => Promise<Handles> {
  if (typeof Object(given).db === 'function') return () => open(given as Client, target.database, target);
  const connection = given as Mongoose;
  if (typeof connection?.getClient !== 'function')
    throw invalid(`client must be a MongoClient or a Mongoose connection, not ${quote(given)}`);
  // Mongoose keeps `dbName` and `useDb` to itself, so its client's default database can be another one.
  return async () => {
    await connection.asPromise();
    const client = connection.getClient();
    if (!client || !connection.name) throw transientError('Mongoose is not connected; call its connect()');
    return open(client, target.database ?? connection.name, target);
  };
}

export function hello(db: Db): Promise<Document> {
  return db.command({ hello: 1 }, { readPreference: 'primary', raw: false });
}

async function open(client: Client, database: string | undefined, target: MongoTarget): Promise<Handles> {
  const db = client.db(database);
  const { setName, isreplicaset, msg, maxWireVersion } = await hello(db);
  // A failover can roll back a write that only a minority has, and a crash one that is not in the journal.
  // Asked for a majority, a standalone MongoDB 8 answers before its journal has the write, even with `journal` set.
  const isStandalone = setName === undefined && !isreplicaset && msg !== 'isdbgrid';
  const writeConcern = { w: isStandalone ? 1 : 'majority', journal: true, wtimeoutMS: REQUEST_TIMEOUT_MS };
  const options = { ...READ_OPTIONS, writeConcern };
  const canBulkWrite = Number(maxWireVersion) >= WIRE_VERSION_8 && !client.options?.autoEncryption;
  return { client, db, collection: db.collection(target.collection, options), options, canBulkWrite };
}

export function errors({ collection }: MongoTarget): ErrorRule[] {
  const { unauthorized, authenticationFailed, ...passing } = CODES;
  const remedy = 'log in as a user with the readWrite role, or the role that `holdfast schema` prints';
  return [
    [
      ({ name, code }) =>
        /^Mongo(Parse|API|InvalidArgument|Missing(Credentials|Dependency))Error$/.test(name) ||
        code === 'ENOENT',
      (cause) => invalid(`the MongoDB settings are wrong: ${messageOf(cause)}`, cause),
    ],
    [
      hasCode(authenticationFailed),
      permanent('MongoDB refused the login; check the user, the password and authSource'),
    ],
    [
      hasCode(unauthorized),
      permanent(`MongoDB denied access to the collection ${quote(collection)}; ${remedy}`),
    ],
    [
      ({ name }) => /^Mongo(NotConnected|TopologyClosed)Error$/.test(name),
      permanent('the MongoClient has been closed'),
    ],
    [hasCode(...Object.values(passing).flat()), transient],
    [isLabelledRetryable, transient],
    [({ code }) => typeof code === 'number', permanent()],
  ];
}

function isLabelledRetryable({ errorLabels }: DriverError): boolean {
  return /Retryable(Write)?Error/.test(String(errorLabels));
}

import type { Finding, SchemaOptions } from '../../core/contracts.ts';
import type { DriverError } from '../../kit/errors.ts';
import type { Connection } from '../../kit/lazy-client.ts';
import type { StoreAdmin, StorePlace } from '../../kit/store/spec.ts';
import { formatHost } from '../../kit/url.ts';
import { messageOf } from '../../util/errors.ts';
import { type Handles, hello } from './client.ts';
import type { Document } from './driver.ts';
import { hasTls, type MongoTarget } from './settings.ts';

const DEFAULT_PORT = 27017;
const TTL_KEYS = { keepUntil: 1 };
const TTL_OPTIONS = { expireAfterSeconds: 0 };
const ACTIONS = ['find', 'insert', 'update', 'remove', 'changeStream', 'listIndexes'];
const NAMESPACE_NOT_FOUND = 26;
const ROLE_EXISTS = 51002;

export const admin: StoreAdmin<MongoTarget, Handles> = {
  schema: script,

  async init(connection, { collection }, { grantTo }) {
    const wasIndexed = await hasTtlIndex(connection);
    if (!wasIndexed) await connection.use(createTtlIndex);
    if (grantTo) await grant(connection, collection, grantTo);
    return [
      `${wasIndexed ? 'found' : 'created'} the collection ${collection} with its TTL index`,
      ...(grantTo ? [`granted the role ${collection} to ${grantTo}`] : []),
    ];
  },

  diagnose: async (connection) => [
    checkTopology(await connection.use(({ db }) => hello(db))),
    await checkTtl(connection),
  ],
};

export async function place(
  { address, database, collection: table }: MongoTarget,
  connection: Connection<Handles>,
): Promise<StorePlace> {
  if (address) {
    const defaultPort = address.scheme === 'mongodb' ? DEFAULT_PORT : undefined;
    const hosts = address.hosts.map(({ host, port = defaultPort }) => formatHost({ host, port }));
    return { server: hosts.join(), database: database ?? 'test', table, tls: hasTls(address) };
  }
  return connection.use(async ({ client: { options }, db }) => ({
    server: options?.srvHost ?? options?.hosts?.join(),
    database: db.databaseName,
    table,
    tls: options && Boolean(options.tls),
  }));
}

/** This also makes the collection. */
export function createTtlIndex({ collection }: Handles): Promise<unknown> {
  return collection.createIndex(TTL_KEYS, TTL_OPTIONS);
}

/** For mongosh. The role takes the collection's name. */
function script(
  { database, collection }: MongoTarget,
  { drop, grantTo }: SchemaOptions & { drop: boolean },
): string {
  const json = JSON.stringify;
  const name = json(collection);
  const privilege = `{ resource: { db: db.getName(), collection: ${name} }, actions: ${json(ACTIONS)} }`;
  const lines = drop
    ? [`db.dropRole(${name});`, `db.getCollection(${name}).drop();`]
    : [
        `db.getCollection(${name}).createIndex(${json(TTL_KEYS)}, ${json(TTL_OPTIONS)});`,
        `db.createRole({ role: ${name}, roles: [], privileges: [${privilege}] });`,
        grantTo && `db.grantRolesToUser(${json(grantTo)}, [${name}]);`,
      ];
  return `${[database && `db = db.getSiblingDB(${json(database)});`, ...lines].filter(Boolean).join('\n')}\n`;
}

function grant(connection: Connection<Handles>, collection: string, user: string): Promise<unknown> {
  return connection.use(async ({ db }) => {
    const privileges = [{ resource: { db: db.databaseName, collection }, actions: ACTIONS }];
    await db.command({ createRole: collection, roles: [], privileges }, {}).catch((error: DriverError) => {
      if (error.code !== ROLE_EXISTS) throw error;
    });
    return db.command({ grantRolesToUser: user, roles: [collection] }, {});
  });
}

function hasTtlIndex(connection: Connection<Handles>): Promise<boolean> {
  return connection.use(async ({ collection }) => {
    const indexes = await collection.indexes().catch((error: DriverError) => {
      if (error.code !== NAMESPACE_NOT_FOUND) throw error;
      return [];
    });
    return indexes.some(
      ({ key, expireAfterSeconds }) => 'keepUntil' in key && expireAfterSeconds !== undefined,
    );
  });
}

async function checkTtl(connection: Connection<Handles>): Promise<Finding> {
  const check = 'ttl index';
  try {
    if (await hasTtlIndex(connection))
      return { check, level: 'ok', message: 'the collection has its TTL index' };
    const message = 'there is no TTL index, so the documents of dead holders stay';
    return { check, level: 'warning', message, remedy: 'run `holdfast init`' };
  } catch (error) {
    return { check, level: 'warning', message: `not checked: ${messageOf(error)}` };
  }
}

function checkTopology({ setName, msg, isWritablePrimary, arbiters }: Document): Finding {
  const check = 'replica set';
  if (!isWritablePrimary) {
    const remedy = 'list every member in the URL, without directConnection';
    return { check, level: 'error', message: 'this member is not the primary', remedy };
  }
  if (arbiters) {
    const message = 'the set has an arbiter, so with one member down a write may reach no majority';
    return { check, level: 'warning', message, remedy: 'replace the arbiter with a member that holds data' };
  }
  if (setName || msg === 'isdbgrid')
    return { check, level: 'ok', message: 'writes wait for a majority, and change streams wake waiters' };
  const message = 'a standalone server has no change streams, so waiters poll';
  return { check, level: 'warning', message, remedy: 'run it as a replica set; one member is enough' };
}

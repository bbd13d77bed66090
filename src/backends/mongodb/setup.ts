import type { Finding, SchemaOptions, Setup } from '../../core/contracts.ts';
import { messageOf } from '../../util/errors.ts';
import { type Remote, withRemote } from '../shared/remote.ts';
import type { Document, Handles, MongoError, Place } from './client.ts';

const TTL_KEYS = { keepUntil: 1 };
const TTL_OPTIONS = { expireAfterSeconds: 0 };
const ACTIONS = ['find', 'insert', 'update', 'remove', 'changeStream', 'listIndexes'];
const NAMESPACE_NOT_FOUND = 26;
const ROLE_EXISTS = 51002;

export function mongoSetup(place: Place): Setup {
  return {
    schema: (options) => script(place, options),
    init: ({ grantTo }) =>
      withRemote(place, async (remote) => {
        const wasIndexed = await hasTtlIndex(remote);
        if (!wasIndexed) await createTtlIndex(remote);
        if (grantTo) await grant(remote, place.collection, grantTo);
        return [
          `${wasIndexed ? 'found' : 'created'} the collection ${place.collection} with its TTL index`,
          ...(grantTo ? [`granted the role ${place.collection} to ${grantTo}`] : []),
        ];
      }),
    diagnose: () =>
      withRemote(place, async (remote) => {
        const hello = await remote.use(({ db }) => db.command({ hello: 1 }, { readPreference: 'primary' }));
        return [checkTopology(hello), await checkTtl(remote)];
      }),
  };
}

/** This also makes the collection. */
export function createTtlIndex(remote: Remote<Handles>): Promise<unknown> {
  return remote.use(({ collection }) => collection.createIndex(TTL_KEYS, TTL_OPTIONS));
}

/** For mongosh. The role takes the collection's name. */
function script(
  { database, collection }: Place,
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

function grant(remote: Remote<Handles>, collection: string, user: string): Promise<unknown> {
  return remote.use(async ({ db }) => {
    const privileges = [{ resource: { db: db.databaseName, collection }, actions: ACTIONS }];
    await db.command({ createRole: collection, roles: [], privileges }, {}).catch((error: MongoError) => {
      if (error.code !== ROLE_EXISTS) throw error;
    });
    return db.command({ grantRolesToUser: user, roles: [collection] }, {});
  });
}

function hasTtlIndex(remote: Remote<Handles>): Promise<boolean> {
  return remote.use(async ({ collection }) => {
    const indexes = await collection.indexes().catch((error: MongoError) => {
      if (error.code !== NAMESPACE_NOT_FOUND) throw error;
      return [];
    });
    return indexes.some(
      ({ key, expireAfterSeconds }) => 'keepUntil' in key && expireAfterSeconds !== undefined,
    );
  });
}

async function checkTtl(remote: Remote<Handles>): Promise<Finding> {
  const check = 'ttl index';
  try {
    if (await hasTtlIndex(remote)) return { check, level: 'ok', message: 'the collection has its TTL index' };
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

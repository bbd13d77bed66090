// Each library's steps on DynamoDB, written from its protocol and sharing nothing with src/interop.
import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { NAME } from './vectors.ts';

export const nowSeconds = () => Math.floor(Date.now() / 1000);
const S = (text) => ({ S: text });
const N = (number) => ({ N: `${number}` });

/** The one item of a new table that stands for `NAME`. */
export async function itemIn(client, TableName: string, Key) {
  const keys = Object.entries(Key);
  await client.createTable({
    TableName,
    BillingMode: 'PAY_PER_REQUEST',
    KeySchema: keys.map(([AttributeName], at) => ({ AttributeName, KeyType: at ? 'RANGE' : 'HASH' })),
    AttributeDefinitions: keys.map(([AttributeName, value]) => ({
      AttributeName,
      AttributeType: Object.keys(value)[0],
    })),
  });
  return {
    stamp: async () => (await client.getItem({ TableName, Key, ConsistentRead: true })).Item,
    erase: () => client.deleteItem({ TableName, Key }),
    put: (attributes, ConditionExpression?, ExpressionAttributeValues?) =>
      client
        .putItem({
          TableName,
          Item: { ...Key, ...attributes },
          ConditionExpression,
          ExpressionAttributeValues,
        })
        .then(
          () => true,
          (error) => assert.equal(error.name, 'ConditionalCheckFailedException'),
        ),
  };
}

/** AWS's client with no `unit`, and dynamolock with one. A try never takes over, as it has not watched. */
export function versioned(item, unit: '' | 'ms') {
  const lease = (ms) => ({
    ownerName: S('theirs'),
    leaseDuration: S(`${ms}${unit}`),
    recordVersionNumber: S(randomUUID()),
  });
  return {
    ...item,
    lease,
    async tryLock() {
      const found = await item.stamp();
      if (found) {
        assert.match(found.leaseDuration.S, new RegExp(`^\\d+${unit}$`));
        assert.ok(found.ownerName.S && found.recordVersionNumber.S);
      }
      const mine = lease(60_000);
      const isWon = await item.put(mine, 'attribute_not_exists(ownerName) OR isReleased = :yes', {
        ':yes': S('1'),
      });
      return isWon && (unit ? () => item.put({ ...mine, isReleased: S('1') }) : item.erase);
    },
    abandon: () => item.put(lease(300)),
  };
}

function dated(item, lease, isFree: string, graceSeconds = 0) {
  return {
    ...item,
    lease,
    tryLock: async () =>
      (await item.put(lease(nowSeconds() + 60), isFree, { ':now': N(nowSeconds() - graceSeconds) })) &&
      item.erase,
    abandon: () => item.put(lease(nowSeconds() - graceSeconds - 1)),
  };
}

export async function rivals(client) {
  const item = (table, key) => itemIn(client, table, key);
  return {
    'dynamodb-lock-client': versioned(await item('dynamodb-lock-client', { key: S(NAME) }), ''),
    dynamolock: versioned(await item('dynamolock', { key: S(NAME) }), 'ms'),
    'dynamodb-distributed-lock': dated(
      await item('dynamodb-distributed-lock', { pk: S(`lock#${NAME}`), sk: S('metadata#lock') }),
      (expiry) => ({ ownerId: S('theirs'), expiresAt: N(expiry) }),
      'attribute_not_exists(pk) OR expiresAt < :now',
    ),
    awsflock: dated(
      await item('awsflock', { lock_id: S(NAME) }),
      (expiry) => ({
        lease_id: S(randomUUID()),
        lease_duration: N(60),
        owner: S('theirs'),
        expiration_time: N(expiry),
      }),
      'attribute_not_exists(lock_id) OR expiration_time < :now',
      5,
    ),
    'dynamo-dlm': dated(
      await item('dynamo-dlm', { resource_id: S(NAME), concurrency_id: N(0) }),
      (expiry) => ({ release_code: S('0'.repeat(32)), expires: N(expiry) }),
      'attribute_not_exists(resource_id) OR expires <= :now',
    ),
  };
}

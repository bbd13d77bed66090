import { unreadable } from '../../core/format.ts';
import type { Snapshot, Stored, WriteResult } from '../../core/store.ts';
import { asConflict } from '../../kit/aws/errors.ts';
import { FOREIGN, type Operations } from '../../kit/store/spec.ts';
import { wallMs } from '../../util/unfaked.ts';
import type { Item, Table } from './client.ts';
import type { DynamoTarget } from './settings.ts';

/** Starts every partition key, which keeps our items apart from the user's in a shared table. */
export const KEY_PREFIX = 'holdfast#';
const SORT_VALUE = 'holdfast';
/** DynamoDB expires items by its clock and we date them by ours. A slow one must not cost a live lock. */
const TTL_GRACE_MS = 86_400_000;

/** An item for each record. The keys and attributes are a stored format. */
export const items: Operations<DynamoTarget, Table> = {
  async get({ send }, key, { target, signal }) {
    return toSnapshot(
      (await send('getItem', { Key: toKey(target, key), ConsistentRead: true }, signal)).Item,
    );
  },

  put({ send }, { key, expected, body, version, keepMs }, { target, signal }) {
    const now = wallMs();
    const Item: Item = {
      ...toKey(target, key),
      body: { S: body },
      version: { S: version },
      writtenAt: { N: `${now}` },
    };
    if (keepMs !== undefined)
      Item[target.ttlAttribute] = { N: `${Math.ceil((now + keepMs + TTL_GRACE_MS) / 1000)}` };
    // The write's own version is accepted too, so that a put which the SDK repeats succeeds again.
    const isNew = expected === undefined;
    const input = {
      Item,
      ConditionExpression: `${isNew ? 'attribute_not_exists(#key)' : '#version = :expected'} OR #version = :own`,
      ExpressionAttributeNames: { '#version': 'version', ...(isNew && { '#key': target.partitionKey }) },
      ExpressionAttributeValues: { ':own': { S: version }, ...(!isNew && { ':expected': { S: expected } }) },
    };
    return outcome(
      send('putItem', { ...input, ...RETURN_BLOCKER }, signal),
      { body, version, writtenAt: now },
      now,
    );
  },

  delete({ send }, { key, expected }, { target, signal }) {
    const input = {
      Key: toKey(target, key),
      ConditionExpression: '#version = :expected',
      ExpressionAttributeNames: { '#version': 'version' },
      ExpressionAttributeValues: { ':expected': { S: expected } },
    };
    return outcome(send('deleteItem', { ...input, ...RETURN_BLOCKER }, signal), undefined, wallMs());
  },

  /** A repeat by the SDK adds twice, which only skips tokens. */
  async increment({ send }, key, amount, { target, signal }) {
    const input = {
      Key: toKey(target, key),
      UpdateExpression: 'ADD lastToken :amount',
      ExpressionAttributeValues: { ':amount': { N: `${amount}` } },
      ReturnValues: 'ALL_NEW',
    };
    const sum = Number((await send('updateItem', input, signal)).Attributes?.lastToken?.N);
    if (!Number.isSafeInteger(sum)) throw unreadable(key);
    return sum;
  },

  /** It sets no `Limit`, which counts the items before the filter: a shared table would take many more requests. */
  async list({ send }, { prefix, cursor }, { target: { partitionKey }, signal }) {
    const input = {
      FilterExpression: 'begins_with(#key, :prefix)',
      ExpressionAttributeNames: { '#key': partitionKey },
      ExpressionAttributeValues: { ':prefix': { S: KEY_PREFIX + prefix } },
      ConsistentRead: true,
      ExclusiveStartKey: cursor && JSON.parse(cursor),
    };
    const { Items = [], LastEvaluatedKey } = await send('scan', input, signal);
    return {
      items: Items.map((item) => ({
        key: item[partitionKey]?.S?.slice(KEY_PREFIX.length) ?? '',
        ...toStored(item),
      })),
      now: wallMs(),
      cursor: LastEvaluatedKey && JSON.stringify(LastEvaluatedKey),
    };
  },
};

/** Has a failed write return the item that was in the way, which saves a read. Some emulators do not. */
const RETURN_BLOCKER = { ReturnValuesOnConditionCheckFailure: 'ALL_OLD' };

export function toKey({ partitionKey, sortKey }: DynamoTarget, key: string): Item {
  return { [partitionKey]: { S: KEY_PREFIX + key }, ...(sortKey && { [sortKey]: { S: SORT_VALUE } }) };
}

async function outcome(
  write: Promise<unknown>,
  stored: Stored | undefined,
  now: number,
): Promise<WriteResult> {
  try {
    await write;
    return { applied: true, current: { stored, now } };
  } catch (error) {
    const { Item } = asConflict<{ Item?: Item }>(error).answer;
    return { applied: false, current: Item && toSnapshot(Item) };
  }
}

function toSnapshot(item: Item | undefined): Snapshot {
  return { stored: item && toStored(item), now: wallMs() };
}

function toStored(item: Item): Stored {
  const [body, version, writtenAt] = [item.body?.S, item.version?.S, Number(item.writtenAt?.N)];
  return body === undefined || !version || Number.isNaN(writtenAt) ? FOREIGN : { body, version, writtenAt };
}

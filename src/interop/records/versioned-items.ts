import { randomUUID } from 'node:crypto';
import type { DynamoAccess, Item } from '../../backends/dynamodb/client.ts';
import { invalid } from '../../core/errors.ts';
import { checkText } from '../../core/names.ts';
import { Heartbeats } from '../../engines/lease/heartbeats.ts';
import { quote } from '../../util/text.ts';
import type { ForeignLease, Format } from '../format.ts';
import { unchanged } from '../keys.ts';
import { Items, POLL_MS, wasApplied } from './dynamodb.ts';

/** How AWS's client and dynamolock differ. Each fails on the other's `leaseDuration`. */
interface VersionedStyle {
  /** Follows the milliseconds of `leaseDuration`. */
  readonly unit: '' | 'ms';
  /** Whether an item outlives its holder, with all its attributes. Otherwise only `data` does. */
  readonly keepsItems: boolean;
}

const IS_MINE = '#ownerName = :ownerName AND attribute_not_exists(#isReleased)';
const HEARTBEAT = 'SET #leaseDuration = :leaseDuration, #recordVersionNumber = :recordVersionNumber';
const RELEASE = 'SET #isReleased = :yes';
const GO_PART = /(\d+\.?\d*|\.\d+)(ns|[uµμ]s|ms|s|m|h)/g;
const GO_UNITS_MS: Readonly<Record<string, number>> = { ns: 1e-6, ms: 1, s: 1000, m: 60_000, h: 3_600_000 };
const MICROSECOND_MS = 1e-3;

/** Items with no time in them. A holder keeps changing the version, and has expired once that stays the same for a lease. */
export function versionedItems({ unit, keepsItems }: VersionedStyle): Format<DynamoAccess> {
  const attributesOf = ({ owner, id, leaseMs }: ForeignLease) => ({
    ownerName: { S: `${owner} ${id}` },
    leaseDuration: { S: `${leaseMs}${unit}` },
    recordVersionNumber: { S: randomUUID() },
  });
  return {
    key: unchanged,
    options: ['sortValue'],
    records(access, { clock }, { sortValue }) {
      const { partitionKey = 'key', sortKey } = access.target.given;
      if (!sortKey !== !sortValue) throw invalid('give both sortKey and sortValue, or neither');
      const sort = sortKey && { [sortKey]: { S: checkText(sortValue, 'sortValue', 1024) } };
      const keyOf = (key: string): Item => ({ [partitionKey]: { S: key }, ...sort });
      const items = new Items(access, clock);
      const heartbeats = new Heartbeats(clock);

      function hasExpired(key: string, { recordVersionNumber, leaseDuration }: Item): boolean {
        const leaseMs = readLeaseDuration(leaseDuration?.S ?? '');
        if (!recordVersionNumber?.S || leaseMs === undefined)
          throw invalid(`the item at ${quote(key)} is not this library's lock, and has been left as it is`);
        const holder = { id: recordVersionNumber.S, beat: 0, leaseMs };
        heartbeats.observe(key, { holders: [holder], waiters: [] });
        return heartbeats.remainingMs(key, holder) < 0;
      }

      const update = (lease: ForeignLease, UpdateExpression: string) =>
        items.write(
          'updateItem',
          { Key: keyOf(lease.key), ConditionExpression: IS_MINE, UpdateExpression },
          { ...attributesOf(lease), yes: { S: '1' } },
        );

      return {
        pollMs: POLL_MS,
        ready: () => items.get(keyOf('holdfast')),
        async take(lease) {
          const { key } = lease;
          const mine = attributesOf(lease);
          const found = await items.get(keyOf(key));
          const { isReleased, ...old } = found ?? {};
          if (found && !isReleased && old.ownerName?.S !== mine.ownerName.S && !hasExpired(key, old))
            return false;
          const kept = keepsItems ? old : old.data && { data: old.data };
          const unchangedSince = old.recordVersionNumber ? ' OR #recordVersionNumber = :seen' : '';
          // The last clause lets a put that the SDK repeats succeed again.
          const ConditionExpression = `attribute_not_exists(#recordVersionNumber)${unchangedSince} OR #ownerName = :ownerName`;
          const input = { Item: { ...kept, ...keyOf(key), ...mine }, ConditionExpression };
          return !(await items.write('putItem', input, { ...mine, seen: old.recordVersionNumber }));
        },
        renew: async (lease) => !(await update(lease, HEARTBEAT)),
        async drop(lease) {
          if (keepsItems) return wasApplied(await update(lease, RELEASE));
          const input = {
            Key: keyOf(lease.key),
            ConditionExpression: `${IS_MINE} AND attribute_not_exists(#data)`,
          };
          const failure = await items.write('deleteItem', input, attributesOf(lease));
          return wasApplied(failure?.answer.Item?.data ? await update(lease, RELEASE) : failure);
        },
        close: () => items.close(),
      };
    },
  };
}

/** Reads Java's `20000` and Go's `1m0.5s` as milliseconds. To Go, nothing at all is a lease of zero. */
export function readLeaseDuration(text: string): number | undefined {
  if (/^\d+$/.test(text)) return Number(text);
  if (text.replace(GO_PART, '') !== '') return undefined;
  return [...text.matchAll(GO_PART)].reduce(
    (totalMs, [, amount, unit = '']) => totalMs + Number(amount) * (GO_UNITS_MS[unit] ?? MICROSECOND_MS),
    0,
  );
}

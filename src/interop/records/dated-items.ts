import type { DynamoAccess, Item } from '../../backends/dynamodb/client.ts';
import type { Clock } from '../../util/clock.ts';
import { wallMs } from '../../util/unfaked.ts';
import type { ForeignLease, Format, Records } from '../format.ts';
import { Items, POLL_MS, wasApplied } from './dynamodb.ts';

/** An item that says whose it is, and when it expires in whole seconds of its writer's clock. */
export interface DatedLayout {
  key(lease: Pick<ForeignLease, 'key' | 'slot'>, given: DynamoAccess['target']['given']): Item;
  /** The names of the two attributes. */
  readonly holder: string;
  readonly expiry: string;
  /** How many seconds past its expiry an item may be taken over. */
  readonly graceSeconds: number;
  /** What the holder attribute starts with for as long as the item is this lease's. */
  stem(lease: ForeignLease): string;
  /** Further attributes, and the holder attribute where that is more than the stem. */
  attributes?(lease: ForeignLease): Item;
}

export function datedItems(layout: DatedLayout): NonNullable<Format<DynamoAccess>['records']> {
  return (access, { clock }) => openDatedItems(layout, access, clock);
}

/** The item for a lease that starts now. */
export function toDatedItem(layout: DatedLayout, access: DynamoAccess, lease: ForeignLease): Item {
  const expiresMs = wallMs() + lease.leaseMs + (access.target.given.maxClockSkew ?? 0);
  return {
    ...layout.key(lease, access.target.given),
    [layout.holder]: { S: layout.stem(lease) },
    [layout.expiry]: { N: `${Math.ceil(expiresMs / 1000)}` },
    ...layout.attributes?.(lease),
  };
}

export function openDatedItems(layout: DatedLayout, access: DynamoAccess, clock: Clock): Records {
  const { holder, expiry, graceSeconds } = layout;
  const skewMs = access.target.given.maxClockSkew ?? 0;
  const items = new Items(access, clock);
  const isMine = `begins_with(#${holder}, :stem)`;
  // A request that arrives late must not undo a later renewal.
  const extendsMine = `${isMine} AND #${expiry} <= :expiry`;

  async function put(lease: ForeignLease, ConditionExpression: string): Promise<boolean> {
    const stem = layout.stem(lease);
    const Item = toDatedItem(layout, access, lease);
    const lapsed = { N: `${Math.floor((wallMs() - skewMs) / 1000) - graceSeconds}` };
    const values = { stem: { S: stem }, expiry: Item[expiry], lapsed };
    const failure = await items.write('putItem', { Item, ConditionExpression }, values);
    return !failure || failure.answer.Item?.[holder]?.S?.startsWith(stem) === true;
  }

  return {
    pollMs: POLL_MS,
    ready: () => items.get(layout.key({ key: 'holdfast', slot: 0 }, access.target.given)),
    take: (lease) =>
      put(lease, `attribute_not_exists(#${holder}) OR #${expiry} <= :lapsed OR (${extendsMine})`),
    renew: (lease) => put(lease, extendsMine),
    drop: (lease) =>
      items
        .write(
          'deleteItem',
          { Key: layout.key(lease, access.target.given), ConditionExpression: isMine },
          { stem: { S: layout.stem(lease) } },
        )
        .then(wasApplied),
    close: () => items.close(),
  };
}

import { invalid } from '../../core/errors.ts';
import { unreadable } from '../../core/format.ts';
import type { Stored } from '../../core/store.ts';
import { checkPattern } from '../../kit/settings.ts';
import type { Item } from './attempts.ts';

/** Starts every partition key, which keeps our items apart from the user's in a shared table. */
export const KEY_PREFIX = 'holdfast#';
const SORT_VALUE = 'holdfast';
const OWN_ATTRIBUTES = ['body', 'version', 'writtenAt', 'lastToken'];
/** DynamoDB expires items by its clock and we date them by ours. A slow one must not cost a live lock. */
const TTL_GRACE_MS = 86_400_000;

/** How records are laid out as items. This is a stored format. */
export class Layout {
  readonly partitionKey: string;
  readonly sortKey: string | undefined;
  readonly ttlAttribute: string;

  constructor(partitionKey = 'pk', sortKey?: string, ttlAttribute = 'holdfastTtl') {
    const taken = new Set(OWN_ATTRIBUTES);
    for (const [option, name] of Object.entries({ partitionKey, sortKey, ttlAttribute })) {
      if (name === undefined) continue;
      checkPattern(name, option, /^\P{Cc}{1,255}$/u, "an attribute's name");
      if (taken.has(name)) throw invalid(`${option} cannot be "${name}": that attribute has another use`);
      taken.add(name);
    }
    this.partitionKey = partitionKey;
    this.sortKey = sortKey;
    this.ttlAttribute = ttlAttribute;
  }

  toKey(key: string): Item {
    const { partitionKey, sortKey } = this;
    return { [partitionKey]: { S: KEY_PREFIX + key }, ...(sortKey && { [sortKey]: { S: SORT_VALUE } }) };
  }

  keyOf(item: Item): string {
    return item[this.partitionKey]?.S?.slice(KEY_PREFIX.length) ?? '';
  }

  toItem(key: string, { body, version, writtenAt }: Stored, keepMs: number | undefined): Item {
    const item = { body: { S: body }, version: { S: version }, writtenAt: { N: `${writtenAt}` } };
    if (keepMs === undefined) return { ...this.toKey(key), ...item };
    const expirySeconds = Math.ceil((writtenAt + keepMs + TTL_GRACE_MS) / 1000);
    return { ...this.toKey(key), ...item, [this.ttlAttribute]: { N: `${expirySeconds}` } };
  }

  toStored(item: Item): Stored {
    const [body, version, writtenAt] = [item.body?.S, item.version?.S, Number(item.writtenAt?.N)];
    if (body === undefined || !version || Number.isNaN(writtenAt)) throw unreadable(this.keyOf(item));
    return { body, version, writtenAt };
  }
}

import { randomUUID } from 'node:crypto';
import { transientError } from '../../core/errors.ts';
import { unreadable } from '../../core/format.ts';
import type { Change, Snapshot, WriteResult } from '../../core/store.ts';
import type { LeaseStore } from '../../engines/lease/index.ts';
import type { Remote } from '../shared/remote.ts';
import { ConditionFailure, type Item } from './attempts.ts';
import type { Send } from './client.ts';
import { KEY_PREFIX, type Layout } from './layout.ts';

const COUNTER_KEY = 'fence';

export class DynamoStore implements LeaseStore {
  /** Every look is paid for. */
  readonly pollMs = 250;
  readonly maxClockSkewMs: number;
  readonly #remote: Remote<Send>;
  readonly #layout: Layout;

  constructor(remote: Remote<Send>, layout: Layout, maxClockSkewMs: number) {
    this.#remote = remote;
    this.#layout = layout;
    this.maxClockSkewMs = maxClockSkewMs;
  }

  /** Reads an item, where describing the table would need a further permission. */
  async ready(): Promise<void> {
    await this.#get(COUNTER_KEY);
  }

  async read(key: string): Promise<Snapshot> {
    return this.#snapshot(await this.#get(key));
  }

  write(key: string, expected: string | undefined, { body, keepMs }: Change): Promise<WriteResult> {
    const layout = this.#layout;
    return this.#remote.use(async (send, signal) => {
      const now = Date.now();
      const version = randomUUID();
      const stored = body === undefined ? undefined : { body, version, writtenAt: now };
      const condition = this.#condition(expected, version);
      try {
        if (stored) await send('putItem', { Item: layout.toItem(key, stored, keepMs), ...condition }, signal);
        else await send('deleteItem', { Key: layout.toKey(key), ...condition }, signal);
        return { applied: true, current: { stored, now } };
      } catch (error) {
        if (!(error instanceof ConditionFailure)) throw error;
        if (error.isInDoubt)
          throw transientError('the SDK repeated a write, and its first attempt may have been applied');
        // No item may also mean an emulator that does not return it.
        return { applied: false, current: error.item && this.#snapshot(error.item) };
      }
    });
  }

  /** A repeat by the SDK counts twice, which only skips a token. */
  async nextToken(): Promise<number> {
    const input = {
      Key: this.#layout.toKey(COUNTER_KEY),
      UpdateExpression: 'ADD lastToken :one',
      ExpressionAttributeValues: { ':one': { N: '1' } },
      ReturnValues: 'ALL_NEW',
    };
    const { Attributes } = await this.#remote.use((send, signal) => send('updateItem', input, signal));
    const token = Number(Attributes?.lastToken?.N);
    if (!Number.isSafeInteger(token)) throw unreadable(COUNTER_KEY);
    return token;
  }

  async *scan(prefix: string): AsyncIterable<Snapshot & { key: string }> {
    const input = {
      FilterExpression: 'begins_with(#key, :prefix)',
      ExpressionAttributeNames: { '#key': this.#layout.partitionKey },
      ExpressionAttributeValues: { ':prefix': { S: KEY_PREFIX + prefix } },
      ConsistentRead: true,
    };
    let after: Item | undefined;
    do {
      const page = await this.#remote.use((send, signal) =>
        send('scan', { ...input, ExclusiveStartKey: after }, signal),
      );
      for (const item of page.Items ?? []) yield { key: this.#layout.keyOf(item), ...this.#snapshot(item) };
      after = page.LastEvaluatedKey;
    } while (after);
  }

  close(): Promise<void> {
    return this.#remote.close();
  }

  async #get(key: string): Promise<Item | undefined> {
    const input = { Key: this.#layout.toKey(key), ConsistentRead: true };
    return (await this.#remote.use((send, signal) => send('getItem', input, signal))).Item;
  }

  /** It accepts the write's own version too, so that a put which the SDK repeats succeeds again. */
  #condition(expected: string | undefined, own: string): object {
    const isNew = expected === undefined;
    return {
      ConditionExpression: `${isNew ? 'attribute_not_exists(#key)' : '#version = :expected'} OR #version = :own`,
      ExpressionAttributeNames: {
        '#version': 'version',
        ...(isNew && { '#key': this.#layout.partitionKey }),
      },
      ExpressionAttributeValues: { ':own': { S: own }, ...(!isNew && { ':expected': { S: expected } }) },
      ReturnValuesOnConditionCheckFailure: 'ALL_OLD',
    };
  }

  #snapshot(item: Item | undefined): Snapshot {
    return { stored: item && this.#layout.toStored(item), now: Date.now() };
  }
}

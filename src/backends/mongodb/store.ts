import { randomUUID } from 'node:crypto';
import { isDate } from 'node:util/types';
import type { Context } from '../../core/contracts.ts';
import { unreadable } from '../../core/format.ts';
import type { Change, Snapshot, WriteResult } from '../../core/store.ts';
import type { Inbox, LeaseStore } from '../../engines/lease/index.ts';
import type { Remote } from '../shared/remote.ts';
import type { Document, Handles } from './client.ts';
import { Listener } from './listener.ts';
import { createTtlIndex } from './setup.ts';

const COUNTER_KEY = 'fence';
const PAGE_SIZE = 500;
/** Every answer brings the server's clock with it. */
const projection = { body: 1, version: 1, writtenAt: 1, now: '$$NOW' };
/** The default shape of the result differs between versions of the driver. */
const UPDATED = { returnDocument: 'after', includeResultMetadata: true };

export class MongoStore implements LeaseStore {
  readonly pollMs = 100;
  readonly #remote: Remote<Handles>;
  readonly #context: Context;
  #shouldIndex: boolean;
  #listener: Listener | undefined;

  constructor(remote: Remote<Handles>, context: Context, createSchema: boolean) {
    this.#remote = remote;
    this.#context = context;
    this.#shouldIndex = createSchema;
  }

  async ready(): Promise<void> {
    await this.#remote.use(({ collection }) => collection.findOne({ _id: COUNTER_KEY }, {}));
  }

  read(key: string): Promise<Snapshot> {
    return this.#remote.use(async ({ db, collection }) => {
      const found = await collection.findOne({ _id: key }, { projection });
      if (found) return toSnapshot(found);
      const { localTime } = await db.command({ hello: 1 }, { readPreference: 'primary', raw: false });
      return { stored: undefined, now: Number(localTime) };
    });
  }

  /** The driver's own retry is safe: the server applies a retryable write once, and repeats its answer. */
  async write(
    key: string,
    expected: string | undefined,
    change: Change & { message?: string },
  ): Promise<WriteResult> {
    if (change.body === undefined) return { applied: await this.#delete(key, expected) };
    const version = randomUUID();
    const document = toDocument(version, change);
    const isNew = expected === undefined;
    // An upsert starts from the filter alone. Leaving any other document as it is gets it back in one request.
    const unlessPresent = { $cond: [{ $eq: ['$$ROOT', { _id: '$_id' }] }, document, '$$ROOT'] };
    const { value } = await this.#remote.use(({ collection }) =>
      collection.findOneAndUpdate(
        isNew ? { _id: key } : { _id: key, version: expected },
        [{ $replaceWith: isNew ? unlessPresent : document }],
        { ...UPDATED, projection, upsert: isNew },
      ),
    );
    if (this.#shouldIndex) {
      this.#shouldIndex = false;
      this.#context.background(createTtlIndex(this.#remote));
    }
    return { applied: value?.version === version, current: value ? toSnapshot(value) : undefined };
  }

  listen(inbox: Inbox): boolean {
    this.#listener ??= new Listener(this.#remote, this.#context.clock, inbox);
    return this.#listener.listen();
  }

  async nextToken(): Promise<number> {
    const { value } = await this.#remote.use(({ collection }) =>
      collection.findOneAndUpdate(
        { _id: COUNTER_KEY },
        { $inc: { lastToken: 1 } },
        { ...UPDATED, upsert: true },
      ),
    );
    const token = Number(value?.lastToken);
    if (!Number.isSafeInteger(token)) throw unreadable(COUNTER_KEY);
    return token;
  }

  /** Each page is a query of its own, so a slow reader keeps no cursor open. */
  async *scan(prefix: string): AsyncIterable<Snapshot & { key: string }> {
    const options = { projection, sort: { _id: 1 }, limit: PAGE_SIZE };
    for (let from: object = { $gte: prefix }; ; ) {
      const filter = { _id: { ...from, $lt: `${prefix}\uffff` } };
      const page = await this.#remote.use(({ collection }) => collection.find(filter, options).toArray());
      for (const document of page) yield { key: String(document._id), ...toSnapshot(document) };
      if (page.length < PAGE_SIZE) return;
      from = { $gt: page.at(-1)?._id };
    }
  }

  close(): Promise<void> {
    this.#listener?.close();
    return this.#remote.close();
  }

  #delete(key: string, version: string | undefined): Promise<boolean> {
    return this.#remote.use(async ({ collection }) =>
      version === undefined
        ? (await collection.findOne({ _id: key }, {})) === null
        : (await collection.deleteOne({ _id: key, version })).deletedCount === 1,
    );
  }
}

/** This is a stored format. In a pipeline, text that starts with `$` would be taken for a field. */
function toDocument(version: string, { body, keepMs, message }: Change & { message?: string }): Document {
  return {
    _id: '$_id',
    body: { $literal: body },
    version,
    writtenAt: '$$NOW',
    ...(keepMs !== undefined && { keepUntil: { $add: ['$$NOW', Math.ceil(keepMs)] } }),
    ...(message !== undefined && { message: { $literal: message } }),
  };
}

function toSnapshot({ _id, body, version, writtenAt, now }: Document): Snapshot {
  if (typeof body !== 'string' || typeof version !== 'string' || !isDate(writtenAt))
    throw unreadable(String(_id));
  return { stored: { body, version, writtenAt: writtenAt.getTime() }, now: Number(now) };
}

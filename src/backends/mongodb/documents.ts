import { isDate } from 'node:util/types';
import { unreadable } from '../../core/format.ts';
import { REQUEST_TIMEOUT_MS } from '../../core/retry.ts';
import type { Snapshot, Stored, WriteResult } from '../../core/store.ts';
import { hasCode } from '../../kit/errors.ts';
import { type Delete, FOREIGN, type Operations, type Put } from '../../kit/store/spec.ts';
import { type Handles, hello } from './client.ts';
import type { BulkError, BulkResult, Document } from './driver.ts';
import type { MongoTarget } from './settings.ts';

/** Every answer brings the server's clock with it. */
const projection = { body: 1, version: 1, writtenAt: 1, now: '$$NOW' };
/** The default shape of the result differs between versions of the driver. */
export const RETURN_UPDATED = { returnDocument: 'after', includeResultMetadata: true };
/** CommandNotFound and CommandNotSupported: a look-alike, or MongoDB 8 with an older feature compatibility version. */
const isMissingCommand = hasCode(59, 115);
/** DuplicateKey and DocumentValidationFailure. After any other error, an earlier attempt may have been applied. */
const NOT_APPLIED = [11000, 121];

/**
 * A document for each record. The driver's own retries are safe: the server applies a retryable write once, and
 * repeats its answer.
 * @see https://www.mongodb.com/docs/manual/core/retryable-writes/
 */
export const documents: Operations<MongoTarget, Handles> = {
  async get({ db, collection }, key) {
    const found = await collection.findOne({ _id: key }, { projection });
    return found ? toSnapshot(found) : { stored: undefined, now: Number((await hello(db)).localTime) };
  },

  async getMany({ db, collection }, keys) {
    const found = await collection.find({ _id: { $in: keys } }, { projection }).toArray();
    const snapshots = new Map(found.map((document) => [document._id, toSnapshot(document)]));
    const now = Number(found[0]?.now ?? (await hello(db)).localTime);
    return keys.map((key) => snapshots.get(key) ?? { stored: undefined, now });
  },

  put: writeOne,
  delete: writeOne,

  async putMany(handles, writes) {
    const result = await bulkWrite(handles, writes);
    return writes.map((_, index) => {
      const deleted = result?.deleteResults?.get(index);
      const updated = result?.updateResults?.get(index);
      if (deleted) return { applied: deleted.deletedCount === 1 };
      // A write that applies always changes the version.
      return updated && { applied: updated.didUpsert || updated.modifiedCount === 1 };
    });
  },

  async increment({ collection }, key, amount) {
    const options = { ...RETURN_UPDATED, upsert: true };
    const { value } = await collection.findOneAndUpdate(
      { _id: key },
      { $inc: { lastToken: amount } },
      options,
    );
    const sum = Number(value?.lastToken);
    if (!Number.isSafeInteger(sum)) throw unreadable(key);
    return sum;
  },

  /** Each page is a query of its own, so a slow reader keeps no cursor open. */
  async list({ collection }, { prefix, cursor, limit }) {
    const filter = { _id: { ...(cursor ? { $gt: cursor } : { $gte: prefix }), $lt: `${prefix}\uffff` } };
    const page = await collection
      .find(filter, { projection, sort: { _id: 1 }, limit, batchSize: limit })
      .toArray();
    const items = page.map((document) => ({ key: String(document._id), ...toStored(document) }));
    return { items, now: Number(page[0]?.now ?? 0), cursor: items[limit - 1]?.key };
  },

  /** A change stream, which the server filters down to the messages for this inbox. A standalone server refuses it. */
  subscribe({ collection }, inbox, scope) {
    // The server logs a write as a replacement or as a difference, whichever is smaller.
    const message = { $ifNull: ['$fullDocument.message', '$updateDescription.updatedFields.message'] };
    const pipeline = [{ $project: { message } }, { $match: { message: { $regex: inbox.address } } }];
    const stream = collection.watch(pipeline, { maxAwaitTimeMS: REQUEST_TIMEOUT_MS / 2 });
    scope.onClose(() => stream.close());

    /** Ends by throwing, when the stream is closed or fails. */
    async function forward(): Promise<never> {
      // On a closed stream, `tryNext` can return nothing at once, and this loop would block the event loop for good.
      while (!stream.closed) {
        const change = await scope.timed(stream.tryNext());
        if (change) inbox.receive(String(change.message));
      }
      throw new Error('the change stream has been closed');
    }
    return new Promise<void>((resolve, reject) => {
      // The first token comes once the server has fixed the point from which it will report.
      stream.once('resumeTokenChanged', () => resolve());
      forward().catch((error: unknown) => {
        reject(error);
        scope.lost(error);
      });
    });
  },
};

async function writeOne({ collection }: Handles, write: Put | Delete): Promise<WriteResult> {
  if (write.body === undefined)
    return { applied: (await collection.deleteOne(filterOf(write))).deletedCount === 1 };
  const { filter, update, upsert } = toUpdate(write);
  const { value } = await collection.findOneAndUpdate(filter, update, {
    ...RETURN_UPDATED,
    projection,
    upsert,
  });
  return { applied: value?.version === write.version, current: value ? toSnapshot(value) : undefined };
}

/**
 * The result leaves out the writes that failed by themselves, and before MongoDB 8 all of them: the older batch
 * commands report only totals, which do not show which writes were applied.
 * @see https://www.mongodb.com/docs/manual/reference/command/bulkWrite/
 */
async function bulkWrite(
  handles: Handles,
  writes: readonly (Put | Delete)[],
): Promise<BulkResult | undefined> {
  if (!handles.canBulkWrite) return undefined;
  const { namespace } = handles.collection;
  const models = writes.map((write) =>
    write.body === undefined
      ? { namespace, name: 'deleteOne', filter: filterOf(write) }
      : { namespace, name: 'updateOne', ...toUpdate(write) },
  );
  try {
    return await handles.client.bulkWrite?.(models, {
      ...handles.options,
      ordered: false,
      verboseResults: true,
    });
  } catch (thrown) {
    const { writeErrors, writeConcernErrors, partialResult, cause } = thrown as BulkError;
    if (!writeErrors) throw thrown;
    // The driver's own error has no code, so these are thrown in its place.
    if (isMissingCommand(Object(cause))) handles.canBulkWrite = false;
    else if (cause) throw cause;
    const [doubt] = [
      ...writeConcernErrors,
      ...[...writeErrors.values()].filter(({ code }) => !NOT_APPLIED.includes(code)),
    ];
    if (doubt) throw Object.assign(new Error(doubt.message), { code: doubt.code });
    return partialResult;
  }
}

function filterOf({ key, expected }: Put | Delete): object {
  return expected === undefined ? { _id: key } : { _id: key, version: expected };
}

/** The document is a stored format. In a pipeline, text that starts with `$` would be taken for a field. */
function toUpdate(write: Put): { filter: object; update: object[]; upsert: boolean } {
  const { expected, body, version, keepMs, message } = write;
  const document = {
    _id: '$_id',
    body: { $literal: body },
    version,
    writtenAt: '$$NOW',
    ...(keepMs !== undefined && { keepUntil: { $add: ['$$NOW', Math.ceil(keepMs)] } }),
    ...(message !== undefined && { message: { $literal: message } }),
  };
  // An upsert starts from the filter alone. Any other document is left as it is, and returned by the same request.
  const unlessPresent = { $cond: [{ $eq: ['$$ROOT', { _id: '$_id' }] }, document, '$$ROOT'] };
  const upsert = expected === undefined;
  return { filter: filterOf(write), update: [{ $replaceWith: upsert ? unlessPresent : document }], upsert };
}

function toSnapshot(document: Document): Snapshot {
  const stored = toStored(document);
  // The answer to a retried write is the saved document, without the computed `now`. Its write came earlier still.
  return { stored, now: Number(document.now ?? stored.writtenAt) };
}

function toStored({ body, version, writtenAt }: Document): Stored {
  if (typeof body !== 'string' || typeof version !== 'string' || !isDate(writtenAt)) return FOREIGN;
  return { body, version, writtenAt: writtenAt.getTime() };
}

import { buffer } from 'node:stream/consumers';
import type { Snapshot, WriteResult } from '../../core/store.ts';
import { FOREIGN, type Operations } from '../../kit/store/spec.ts';
import { errorCode } from './client.ts';
import type { AzureError, Container, Stamp } from './driver.ts';
import type { BlobTarget } from './settings.ts';

/** Well above any record, so that another program's blob is not read into memory. */
const LARGEST_BLOB_BYTES = 2 ** 20;
/** @see https://learn.microsoft.com/rest/api/storageservices/specifying-conditional-headers-for-blob-service-operations */
const CONFLICTS: ReadonlySet<unknown> = new Set(['ConditionNotMet', 'BlobAlreadyExists', 'BlobNotFound']);

/**
 * A blob for each record, with its ETag as the version. Azure's own blob leases would not do: they have one mode, no
 * queue, and a length of 15 to 60 s.
 */
export const blobs: Operations<BlobTarget, Container> = {
  async get(container, key, { target, signal: abortSignal }) {
    try {
      const blob = await container
        .getBlockBlobClient(target.folder + key)
        .download(0, undefined, { abortSignal });
      if (blob.contentLength <= LARGEST_BLOB_BYTES)
        return toSnapshot((await buffer(blob.readableStreamBody)).toString(), blob);
      blob.readableStreamBody.destroy();
      return { stored: FOREIGN, now: blob.date.getTime() };
    } catch (error) {
      if (errorCode(error) !== 'BlobNotFound') throw error;
      return {
        stored: undefined,
        now: Date.parse((error as AzureError).response?.headers.get('date') ?? ''),
      };
    }
  },

  put(container, { key, expected, body, keepMs }, { target, signal: abortSignal }) {
    const bytes = Buffer.from(body);
    const conditions = expected === undefined ? { ifNoneMatch: '*' } : { ifMatch: expected };
    const metadata = keepMs === undefined ? {} : { holdfast_keep_ms: `${keepMs}` };
    return container
      .getBlockBlobClient(target.folder + key)
      .upload(bytes, bytes.length, { conditions, metadata, abortSignal })
      .then((stamp) => ({ applied: true, current: toSnapshot(body, stamp) }), unlessConflict);
  },

  delete: (container, { key, expected }, { target, signal: abortSignal }) =>
    container
      .getBlockBlobClient(target.folder + key)
      .delete({ conditions: { ifMatch: expected }, abortSignal })
      .then(() => ({ applied: true }), unlessConflict),

  async list(container, { prefix, cursor, limit }, { target: { folder }, signal: abortSignal }) {
    const listing = container.listBlobsFlat({ prefix: folder + prefix, includeMetadata: true, abortSignal });
    const { value: page } = await listing.byPage({ continuationToken: cursor, maxPageSize: limit }).next();
    const items = page.segment.blobItems.map(({ name, properties, metadata }) => ({
      key: name.slice(folder.length),
      version: properties.etag,
      writtenAt: properties.lastModified.getTime(),
      keepMs: Number(metadata?.holdfast_keep_ms ?? Infinity),
    }));
    return { items, now: page.date.getTime(), cursor: page.continuationToken };
  },
};

function toSnapshot(body: string, { etag, lastModified, date }: Stamp): Snapshot {
  return { stored: { body, version: etag, writtenAt: lastModified.getTime() }, now: date.getTime() };
}

function unlessConflict(error: unknown): WriteResult {
  if (CONFLICTS.has(errorCode(error))) return { applied: false };
  throw error;
}

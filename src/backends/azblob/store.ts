import { buffer } from 'node:stream/consumers';
import type { Clock } from '../../core/clock.ts';
import { unreadable } from '../../core/format.ts';
import type { Change, Snapshot, WriteResult } from '../../core/store.ts';
import type { LeaseStore } from '../../engines/lease/index.ts';
import type { Remote } from '../shared/remote.ts';
import { errorCode } from './client.ts';
import { Counter } from './counter.ts';
import type { AzureError, Container, Page, Stamp } from './driver.ts';

const COUNTER_KEY = 'fence';
/** The service's times are whole seconds, rounded down. */
const CLOCK_STEP_MS = 1000;
/** Well above any record, so that a stranger's blob is not read into memory. */
const LARGEST_BLOB_BYTES = 2 ** 20;
/** Each listed blob is then read, and a page's reads go together. */
const SCAN_PAGE_SIZE = 50;
const SWEEP_PAGE_SIZE = 200;
const CONFLICTS: ReadonlySet<unknown> = new Set(['ConditionNotMet', 'BlobAlreadyExists', 'BlobNotFound']);

/** A blob for each record, with its ETag as the version. */
export class BlobStore implements LeaseStore {
  /** Every look is paid for. */
  readonly pollMs = 250;
  readonly #remote: Remote<Container>;
  readonly #folder: string;
  readonly #counter: Counter;
  #sweepFrom: string | undefined;

  constructor(remote: Remote<Container>, folder: string, clock: Clock) {
    this.#remote = remote;
    this.#folder = folder;
    this.#counter = new Counter(this, COUNTER_KEY, clock);
  }

  async ready(): Promise<void> {
    await this.read(COUNTER_KEY);
  }

  read(key: string): Promise<Snapshot> {
    return this.#remote.use(async (container, abortSignal) => {
      try {
        const blob = await container
          .getBlockBlobClient(this.#folder + key)
          .download(0, undefined, { abortSignal });
        if (blob.contentLength <= LARGEST_BLOB_BYTES)
          return toSnapshot((await buffer(blob.readableStreamBody)).toString(), blob);
        blob.readableStreamBody.destroy();
        throw unreadable(key);
      } catch (error) {
        if (errorCode(error) !== 'BlobNotFound') throw error;
        return {
          stored: undefined,
          now: Date.parse((error as AzureError).response?.headers.get('date') ?? ''),
        };
      }
    });
  }

  async write(key: string, version: string | undefined, { body, keepMs }: Change): Promise<WriteResult> {
    if (body === undefined && version === undefined) return { applied: !(await this.read(key)).stored };
    return this.#remote.use(async (container, abortSignal) => {
      const blob = container.getBlockBlobClient(this.#folder + key);
      const conditions = version === undefined ? { ifNoneMatch: '*' } : { ifMatch: version };
      try {
        if (body === undefined) {
          await blob.delete({ conditions, abortSignal });
          return { applied: true };
        }
        const bytes = Buffer.from(body);
        const metadata = keepMs === undefined ? {} : { holdfast_keep_ms: `${keepMs}` };
        const stamp = await blob.upload(bytes, bytes.length, { conditions, metadata, abortSignal });
        return { applied: true, current: toSnapshot(body, stamp) };
      } catch (error) {
        if (!CONFLICTS.has(errorCode(error))) throw error;
        return { applied: false };
      }
    });
  }

  nextToken(): Promise<number> {
    return this.#counter.next();
  }

  async *scan(prefix: string): AsyncIterable<Snapshot & { key: string }> {
    let from: string | undefined;
    do {
      const page = await this.#list(prefix, from, SCAN_PAGE_SIZE);
      const keys = page.segment.blobItems.map(({ name }) => name.slice(this.#folder.length));
      const records = await Promise.all(keys.map(async (key) => ({ key, ...(await this.read(key)) })));
      yield* records.filter(({ stored }) => stored);
      from = page.continuationToken;
    } while (from);
  }

  /** Blobs do not expire, so each call tidies one more page of them. */
  async sweep(): Promise<void> {
    const { segment, date, continuationToken } = await this.#list('', this.#sweepFrom, SWEEP_PAGE_SIZE);
    this.#sweepFrom = continuationToken || undefined;
    for (const { name, properties, metadata } of segment.blobItems) {
      const keepUntil = writtenAt(properties) + Number(metadata?.holdfast_keep_ms ?? Infinity);
      if (keepUntil < date.getTime())
        await this.write(name.slice(this.#folder.length), properties.etag, { body: undefined });
    }
  }

  close(): Promise<void> {
    return this.#remote.close();
  }

  #list(prefix: string, continuationToken: string | undefined, maxPageSize: number): Promise<Page> {
    return this.#remote.use(async (container, abortSignal) => {
      const blobs = container.listBlobsFlat({
        prefix: this.#folder + prefix,
        includeMetadata: true,
        abortSignal,
      });
      return (await blobs.byPage({ continuationToken, maxPageSize }).next()).value;
    });
  }
}

function writtenAt({ lastModified }: Pick<Stamp, 'lastModified'>): number {
  return lastModified.getTime() + CLOCK_STEP_MS;
}

function toSnapshot(body: string, stamp: Stamp): Snapshot {
  return { stored: { body, version: stamp.etag, writtenAt: writtenAt(stamp) }, now: stamp.date.getTime() };
}

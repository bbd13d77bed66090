import type { Stored, WriteResult } from '../../core/store.ts';
import { asConditionFailure, asConflict } from '../../kit/aws/errors.ts';
import { FOREIGN, type Operations } from '../../kit/store/spec.ts';
import type { Bucket, Stamp } from './client.ts';
import type { S3Target } from './settings.ts';

/** Well above any record, so that another program's object is not read into memory. */
const LARGEST_OBJECT_BYTES = 2 ** 22;
/** An ETag is a hash of the content, so without a nonce an old record would bring its old version back. */
const CONTENT = /^\{"nonce":"[\w-]+","record":(.*)\}$/s;
const KEEP_MS = 'holdfast-keep-ms';

/** An object for each record, with its ETag as the version. The content and the metadata are a stored format. */
export const objects: Operations<S3Target, Bucket> = {
  async get({ send }, key, { target, signal }) {
    try {
      const {
        Body,
        ContentLength,
        serverTime: now,
        ...stamp
      } = await send('getObject', { Key: target.prefix + key }, signal);
      if (ContentLength > LARGEST_OBJECT_BYTES) {
        Body.destroy?.();
        return { stored: FOREIGN, now };
      }
      const body = CONTENT.exec(await Body.transformToString())?.[1];
      return { stored: body === undefined ? FOREIGN : { body, ...fromStamp(stamp) }, now };
    } catch (error) {
      return { stored: undefined, now: asConditionFailure(error).serverTime };
    }
  },

  put({ send }, { key, expected, body, version: nonce, keepMs }, { target, signal }) {
    const input = {
      Key: target.prefix + key,
      Body: `{"nonce":"${nonce}","record":${body}}`,
      ContentType: 'application/json',
      Metadata: keepMs === undefined ? undefined : { [KEEP_MS]: `${keepMs}` },
      ...(expected === undefined ? { IfNoneMatch: '*' } : { IfMatch: expected }),
    };
    // The answer has no `Last-Modified`. Its `Date` is no earlier.
    return send('putObject', input, signal).then(
      ({ ETag, serverTime: now }) => ({
        applied: true,
        current: { stored: { body, version: unquote(ETag), writtenAt: now }, now },
      }),
      notApplied,
    );
  },

  delete: ({ send }, { key, expected }, { target, signal }) =>
    send('deleteObject', { Key: target.prefix + key, IfMatch: expected }, signal).then(
      () => ({ applied: true }),
      notApplied,
    ),

  async list({ send }, { prefix, cursor, limit }, { target, signal }) {
    // The delimiter leaves out the locks of a longer prefix.
    const input = {
      Prefix: target.prefix + prefix,
      Delimiter: '/',
      MaxKeys: limit,
      ContinuationToken: cursor,
    };
    const { Contents = [], NextContinuationToken, serverTime } = await send('listObjectsV2', input, signal);
    const items = Contents.map((object) => ({
      key: object.Key.slice(target.prefix.length),
      ...fromStamp(object),
    }));
    return { items, now: serverTime, cursor: NextContinuationToken };
  },

  getKeepMs: ({ send }, key, { target, signal }) =>
    send('headObject', { Key: target.prefix + key }, signal).then(
      ({ Metadata }) => Number(Metadata?.[KEEP_MS] ?? Infinity),
      (error: unknown) => void asConditionFailure(error),
    ),
};

function fromStamp({ ETag, LastModified }: Stamp): Omit<Stored, 'body'> {
  return { version: unquote(ETag), writtenAt: LastModified.getTime() };
}

/** Amazon takes an ETag with or without its quotes, and Ceph is reported to match it only without them. */
function unquote(etag: string): string {
  return etag.replaceAll('"', '');
}

function notApplied(error: unknown): WriteResult {
  asConflict(error);
  return { applied: false };
}

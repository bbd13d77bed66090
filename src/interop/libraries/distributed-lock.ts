import type { BlobAccess } from '../../backends/azblob/client.ts';
import type { NativeKey } from '../../core/names.ts';
import { withConnection } from '../../kit/lazy-client.ts';
import type { Library } from '../format.ts';
import { digest } from '../keys.ts';
import { blobLeases } from '../records/azblob.ts';
import { lockDocuments } from '../records/mongodb.ts';
import { redisMutex } from '../records/redis.ts';

// .NET counts and cuts strings by UTF-16 unit, as JavaScript does.

const BASE32 = 'abcdefghijklmnopqrstuvwxyz234567';
const PACKED_LENGTH = 9;
const MOST_BLOB_SLASHES = 253;
const EMULATOR = 'http://127.0.0.1:10000/devstoreaccount1';

/** DistributedLock, for .NET. */
export const distributedLock: Library = {
  postgres: { key: postgresKey, capabilities: ['shared'] },
  mysql: { key: mysqlKey },
  sqlserver: { key: (name) => safeName(name, 255, name), capabilities: ['shared', 'update'] },
  oracle: {
    key: (name) => safeName(name, 128, name || 'EMPTY'),
    capabilities: ['shared', 'update'],
    modes: { shared: 'intent-shared', update: 'shared-intent-exclusive' },
  },
  file: { key: fileName },
  redis: redisMutex(),
  mongodb: lockDocuments({
    collection: 'distributed_locks',
    lockId: (uuid) => uuid.replaceAll('-', ''),
    // Its clients read this. It starts again whenever the document is deleted, so it is no use as a fence.
    fields: { fencingToken: { $add: [{ $ifNull: ['$fencingToken', 0] }, { $toLong: 1 }] } },
  }),
  azblob: { key: blobName, records: blobLeases },
};

/** Up to nine ASCII characters at seven bits each, then a zero bit, then ones. */
export function packAscii(name: string): bigint | undefined {
  if (name.length > PACKED_LENGTH || Buffer.byteLength(name) > name.length) return undefined;
  const bits = [...Buffer.from(name)].map((code) => code.toString(2).padStart(7, '0')).join('');
  return BigInt.asIntN(64, BigInt(`0b${`${bits}0`.padEnd(64, '1')}`));
}

export function sha1Key(name: string): bigint {
  return digest('sha1', name).readBigInt64LE();
}

/** 160 bits of SHA-512. The least significant digit comes first, so a stock encoder returns something else. */
export function base32Hash(name: string): string {
  const value = BigInt(`0x${digest('sha512', name).subarray(0, 20).reverse().toString('hex')}`);
  return Array.from({ length: 32 }, (_, at) => BASE32[Number((value >> BigInt(5 * at)) & 31n)]).join('');
}

function postgresKey(name: string): NativeKey {
  const halves = (bits: bigint): NativeKey => [
    Number(BigInt.asIntN(32, bits >> 32n)),
    Number(BigInt.asIntN(32, bits)),
  ];
  const packed = packAscii(name);
  if (packed !== undefined) return halves(packed);
  if (/^[\da-f]{16}$/i.test(name)) return BigInt.asIntN(64, BigInt(`0x${name}`));
  if (/^[\da-f]{8},[\da-f]{8}$/i.test(name)) return halves(BigInt(`0x${name.replace(',', '')}`));
  return sha1Key(name);
}

function mysqlKey(name: string): string {
  // .NET lowers each letter by itself, and leaves the one that would become two.
  const cleaned = name.replace(/[^İ]/gu, (letter) => letter.toLowerCase()) || '__empty__';
  return cleaned === name && name.length <= 64 ? name : cleaned.slice(0, 32) + base32Hash(name);
}

function fileName(name: string): string {
  const units = name.slice(0, 27).split('');
  const cleaned = units.map((unit) => (/[\p{L}\p{Nd}]/u.test(unit) ? unit : '_')).join('');
  return `${cleaned}${base32Hash(name).toUpperCase()}.lock`;
}

async function blobName(name: string, { connector }: BlobAccess): Promise<string> {
  let slashes = 0;
  const cleaned =
    name
      .replace(/[/\\]/g, (slash, at: number) =>
        slashes++ >= MOST_BLOB_SLASHES || at === name.length - 1 ? 'SLASH' : slash,
      )
      .replace(/\.$/, 'DOT') || '__EMPTY__';
  const [short, long] = [safeName(name, 256, cleaned), safeName(name, 1024, cleaned)];
  if (short === long) return long;
  // Only the client knows the container's address. Asking it sends no request.
  return (await withConnection(connector, (connection) => connection.use(async ({ url }) => url))).startsWith(
    EMULATOR,
  )
    ? short
    : long;
}

/** The name, if it is fit as it is. Otherwise as much of its cleaned form as leaves room for a hash. */
function safeName(name: string, longest: number, cleaned: string): string {
  if (cleaned === name && name.length <= longest) return name;
  const hash = digest('sha512', name).toString('base64');
  return cleaned.slice(0, longest - hash.length) + hash;
}

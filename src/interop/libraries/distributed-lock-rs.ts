import { join } from 'node:path';
import { invalid } from '../../core/errors.ts';
import type { NativeKey } from '../../core/names.ts';
import type { Library } from '../format.ts';
import { lockDocuments } from '../records/mongodb.ts';
import { redisMutex } from '../records/redis.ts';
import { base32Hash, packAscii, sha1Key } from './distributed-lock.ts';

const LONGEST_STEM_BYTES = 27;
const LONGEST_PATH_BYTES = 255;

/** distributed-lock, for Rust. It is modelled on the .NET library, but shares few of its keys. */
export const distributedLockRs: Library = {
  postgres: { key: postgresKey, capabilities: ['shared'] },
  mysql: { key: mysqlKey },
  file: { key: fileName },
  redis: redisMutex('distributed-lock:'),
  mongodb: lockDocuments({ collection: 'DistributedLocks', lockId: (uuid) => uuid }),
};

function postgresKey(name: string): NativeKey {
  const known = packAscii(name) ?? (name.length === 16 ? readHex(name, 64) : undefined);
  if (known !== undefined) return known;
  const [high, low, ...more] = name.split(',').map((part) => readHex(part, 32));
  return high === undefined || low === undefined || more.length > 0
    ? sha1Key(name)
    : [Number(high), Number(low)];
}

/** As Rust reads a signed integer: with an optional sign, and not at all if it would overflow. */
function readHex(text: string, bits: number): bigint | undefined {
  const [, sign, digits] = /^([+-]?)([\da-f]+)$/i.exec(text) ?? [];
  if (!digits) return undefined;
  const value = BigInt(`0x${digits}`) * (sign === '-' ? -1n : 1n);
  return BigInt.asIntN(bits, value) === value ? value : undefined;
}

function mysqlKey(name: string): string {
  if (/^\p{Lowercase}+$/u.test(name) && Buffer.byteLength(name) <= 64) return name;
  return [...(name.toLowerCase() || '__empty__')].slice(0, 32).join('') + base32Hash(name);
}

function fileName(name: string, { dir }: { dir: string }): string {
  const cleaned = name.replace(/[^\p{Alphabetic}\p{N}]/gu, '_');
  const stem = Buffer.from(cleaned).toString('utf8', 0, LONGEST_STEM_BYTES);
  if (!cleaned.startsWith(stem))
    throw invalid(
      `the Rust library panics on a name whose first ${LONGEST_STEM_BYTES} bytes end inside a letter`,
    );
  const hash = base32Hash(name).toUpperCase();
  const fits = (file: string): boolean => Buffer.byteLength(join(dir, file)) <= LONGEST_PATH_BYTES;
  return [`${stem}${hash}.lock`, hash].find(fits) ?? hash.slice(0, 12);
}

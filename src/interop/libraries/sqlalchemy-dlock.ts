import type { Library } from '../format.ts';
import { upTo } from '../keys.ts';

/** Node has only the 64-byte BLAKE2b, and a shorter one is not a prefix of that. */
async function hash(name: string): Promise<bigint> {
  const { blake2b } = await import('@noble/hashes/blake2.js');
  return Buffer.from(blake2b(Buffer.from(name), { dkLen: 8 })).readBigInt64LE();
}

const toOracleId = (integer: bigint): bigint => BigInt.asUintN(30, integer);

/** sqlalchemy-dlock, for Python, from 0.2. */
export const sqlalchemyDlock: Library = {
  postgres: { key: hash, capabilities: ['shared'] },
  mysql: { key: upTo(64) },
  sqlserver: { key: upTo(255), capabilities: ['shared', 'update'] },
  oracle: {
    key: (name) => hash(name).then(toOracleId),
    integerKey: toOracleId,
    capabilities: ['shared', 'intent'],
  },
};

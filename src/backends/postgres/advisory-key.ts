import { invalid } from '../../core/errors.ts';
import type { Resource } from '../../core/names.ts';
import { quote } from '../../util/text.ts';

/** The argument of PostgreSQL's advisory lock functions. The two forms never collide. */
type AdvisoryKey = bigint | readonly [number, number];

/** A native key as it is, or the first 64 bits of the digest, signed and big-endian. This is a stored format. */
export function advisoryKey({ name, digest }: Resource): AdvisoryKey {
  if (typeof name === 'string') return BigInt.asIntN(64, BigInt(`0x${digest.slice(0, 16)}`));
  if (typeof name.native !== 'string') return name.native;
  throw invalid(
    `a native key on PostgreSQL is a bigint or a pair of 32-bit integers, not the string ${quote(name.native)}`,
  );
}

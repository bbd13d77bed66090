import type { Resource } from '../../core/names.ts';
import type { KeyPart } from '../../engines/session/index.ts';
import { advisoryKey } from './advisory-key.ts';

/** Slots are used from 0 upwards, and no lock table is large enough for them to reach this bit. */
const SLOT_BITS = 24n;

/**
 * A key as text: `123` for a bigint and `1,2` for a pair. The gate is the second 64 bits of the digest, and a slot
 * is the first 64 with its number XORed in. This is a stored format.
 */
export function keyOf(resource: Resource, part?: KeyPart): string {
  if (part === 'gate') return `${BigInt.asIntN(64, BigInt(`0x${resource.digest.slice(16)}`))}`;
  const key = advisoryKey(resource);
  return `${part === undefined ? key : (key as bigint) ^ BigInt(part)}`;
}

/** The least and the greatest key that a semaphore's slots can have. */
export function slotRange(resource: Resource): [string, string] {
  const least = ((advisoryKey(resource) as bigint) >> SLOT_BITS) << SLOT_BITS;
  return [`${least}`, `${least + (1n << SLOT_BITS) - 1n}`];
}

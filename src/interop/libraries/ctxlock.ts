import type { Library } from '../format.ts';

const FNV_OFFSET = BigInt.asIntN(64, 0xcbf29ce484222325n);
const FNV_PRIME = 0x100000001b3n;

/** The `ctxlock` package of claircore, for Go. Its key is the 64-bit FNV-1a of the name. */
export const ctxlock: Library = {
  postgres: {
    key: (name) =>
      Buffer.from(name).reduce(
        (hash, byte) => BigInt.asIntN(64, (hash ^ BigInt(byte)) * FNV_PRIME),
        FNV_OFFSET,
      ),
  },
};

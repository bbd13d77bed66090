import type { Library } from '../format.ts';
import { digest } from '../keys.ts';

/** The `advisory-lock` package for Node. Up to 1.1.0 it read the second integer at byte 1, and since at byte 4. */
export function advisoryLock(secondAt: 1 | 4): Library {
  return {
    postgres: {
      key(name) {
        const hash = digest('sha256', name);
        return [hash.readInt32LE(0), hash.readInt32LE(secondAt)];
      },
    },
  };
}

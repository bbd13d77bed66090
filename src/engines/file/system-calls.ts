import { existsSync, statSync, writeSync } from 'node:fs';

export type FlockMode = 'shared' | 'exclusive';

/**
 * `flock(2)` that never blocks. Returns `false` if the lock is refused. `isNative` means that other programs
 * lock the file too.
 * @see https://man7.org/linux/man-pages/man2/flock.2.html
 */
export type Flock = (fd: number, operation: FlockMode | 'unlock', isNative: boolean) => boolean;

/** The calls that every hold makes. They are most of its cost, so a platform may have quicker ones than Node's. */
export interface SystemCalls {
  readonly flock: Flock;
  exists(path: string): boolean;
  /** Returns the size of the file at `path`, if that is the file with these numbers. */
  sizeIfSame(path: string, ino: number, dev: number): number | undefined;
  /** Returns the number of bytes written. */
  writeAtStart(fd: number, text: string): number;
}

/** Node's own calls, which lack only `flock`. */
export function nodeCalls(flock: Flock): SystemCalls {
  return {
    flock,
    exists: (path) => existsSync(path),
    sizeIfSame(path, ino, dev) {
      const stats = statSync(path, { throwIfNoEntry: false });
      return stats?.ino === ino && stats.dev === dev ? stats.size : undefined;
    },
    writeAtStart(fd, text) {
      // Deno ignores the position that is given with a string.
      const bytes = Buffer.from(text);
      return writeSync(fd, bytes, 0, bytes.length, 0);
    },
  };
}

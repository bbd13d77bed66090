import { createHash } from 'node:crypto';
import { sep } from 'node:path';
import { transientError } from '../../core/errors.ts';
import { jitter } from '../../core/retry.ts';
import type { Clock } from '../../util/clock.ts';
import { LockFolder } from './folder.ts';
import type { Flock } from './open-file.ts';

const POLL_MS = 8;
const LONGEST_WAIT_MS = 5000;

/** Runs one read or write of a record. */
export type RecordGuard = <T>(key: string, access: () => Promise<T>) => Promise<T>;

/**
 * Lets one process at a time at each record, which the store needs on Windows. There a folder cannot be renamed
 * while a file in it is open, and two processes that rename the same folder at once can both succeed.
 */
export function oneAtATime(
  dir: string,
  prepare: () => void,
  loadFlock: () => Promise<Flock>,
  clock: Clock,
): RecordGuard {
  let folder: LockFolder | undefined;
  return async (key, access) => {
    const flock = await loadFlock();
    folder ??= new LockFolder(dir, flock, prepare);
    const path = `${dir}${sep}record.${createHash('sha256').update(key).digest('hex').slice(0, 32)}.lock`;
    const giveUpAt = clock.now() + LONGEST_WAIT_MS;
    let file = folder.take(path, 'exclusive');
    while (!file) {
      if (clock.now() > giveUpAt)
        throw transientError('another process has stopped in the middle of a record');
      await clock.sleep(jitter(POLL_MS));
      file = folder.take(path, 'exclusive');
    }
    try {
      return await access();
    } finally {
      file.remove();
    }
  };
}

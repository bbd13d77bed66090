import { constants } from 'node:os';
import { LockError } from '../../core/errors.ts';
import type { Flock } from '../../engines/file/index.ts';
import { loadDriver } from '../../kit/driver.ts';
import { lazy } from '../../util/lazy.ts';

const OPERATIONS = { shared: 1, exclusive: 2, unlock: 8 };
const LOCK_NB = 4;

interface Koffi {
  load(library: null): { func(signature: string): (fd: number, operation: number) => number };
  errno(): number;
}

/** Node has no `flock` of its own. Ours never blocks: a blocked call could not be cancelled. */
export const loadFlock = lazy(async (): Promise<Flock> => {
  if (process.platform === 'win32') {
    throw new LockError('UNSUPPORTED', 'Windows has no flock: use a database, or file: under WSL');
  }
  const koffi = await loadDriver<Koffi>('file', 'koffi');
  const flock = koffi.load(null).func('int flock(int, int)');
  return (fd, operation) => {
    if (flock(fd, OPERATIONS[operation] | LOCK_NB) === 0) return true;
    const errno = koffi.errno();
    if (errno === constants.errno.EWOULDBLOCK) return false;
    const code = Object.entries(constants.errno).find(([, value]) => value === errno)?.[0];
    throw Object.assign(new Error(`flock failed with ${code ?? errno}`), { code });
  };
});

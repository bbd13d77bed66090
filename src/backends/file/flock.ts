import { constants } from 'node:os';
import { type Flock, IS_WINDOWS, nodeCalls, type SystemCalls } from '../../engines/file/index.ts';
import { loadDriver } from '../../kit/driver.ts';
import { lazy } from '../../util/lazy.ts';
import { linuxCalls } from './linux.ts';
import { windowsFlock } from './lock-file-ex.ts';

const OPERATIONS = { shared: 1, exclusive: 2, unlock: 8 };
const LOCK_NB = 4;

export interface Koffi {
  load(library: string | null): { func(signature: string): (...args: unknown[]) => number };
  errno(): number;
}

export const loadCalls = lazy(async (): Promise<SystemCalls> => {
  const koffi = await loadDriver<Koffi>('file', 'koffi');
  const node = nodeCalls(IS_WINDOWS ? windowsFlock(koffi) : posixFlock(koffi));
  return linuxCalls(koffi, node) ?? node;
});

/** Node has no `flock` of its own. Ours never blocks: a blocked call could not be cancelled. */
function posixFlock(koffi: Koffi): Flock {
  const flock = koffi.load(null).func('int flock(int, int)');
  return (fd, operation) => {
    if (flock(fd, OPERATIONS[operation] | LOCK_NB) === 0) return true;
    const errno = koffi.errno();
    if (errno === constants.errno.EWOULDBLOCK) return false;
    const code = Object.entries(constants.errno).find(([, value]) => value === errno)?.[0];
    throw Object.assign(new Error(`flock failed with ${code ?? errno}`), { code });
  };
}

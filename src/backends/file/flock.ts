import { constants } from 'node:os';
import { LockError } from '../../core/errors.ts';
import type { Mode } from '../../core/modes.ts';
import { loadDriver } from '../../kit/driver.ts';

const LOCK_SH = 1;
const LOCK_EX = 2;
const LOCK_NB = 4;

interface Koffi {
  load(library: null): { func(signature: string): (fd: number, operation: number) => number };
  errno(): number;
}

let native: { flock(fd: number, operation: number): number; errno(): number } | undefined;

/** Node has no `flock` of its own. This must have resolved before `tryFlock` is called. */
export async function loadFlock(): Promise<void> {
  if (native) return;
  if (process.platform === 'win32') {
    throw new LockError('UNSUPPORTED', 'Windows has no flock: use a database, or file: under WSL');
  }
  const koffi = await loadDriver<Koffi>('file', 'koffi');
  native ??= { flock: koffi.load(null).func('int flock(int, int)'), errno: () => koffi.errno() };
}

/** Never blocks: a blocked call could not be cancelled, and would take up one of Node's four threads. */
export function tryFlock(fd: number, mode: Mode): boolean {
  if (!native) throw new LockError('UNAVAILABLE', 'flock has not been loaded');
  if (native.flock(fd, (mode === 'shared' ? LOCK_SH : LOCK_EX) | LOCK_NB) === 0) return true;
  const errno = native.errno();
  if (errno === constants.errno.EWOULDBLOCK) return false;
  const code = Object.entries(constants.errno).find(([, value]) => value === errno)?.[0];
  throw Object.assign(new Error(`flock failed with ${code ?? errno}`), { code });
}

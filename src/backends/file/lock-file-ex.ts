import { LockError } from '../../core/errors.ts';
import type { Flock } from '../../engines/file/index.ts';
import type { Koffi } from './flock.ts';

const LOCKFILE_FAIL_IMMEDIATELY = 1;
const LOCKFILE_EXCLUSIVE_LOCK = 2;
const ERROR_LOCK_VIOLATION = 33;
/** `ERROR_INVALID_FUNCTION` and `ERROR_NOT_SUPPORTED`. */
const NO_LOCKS_HERE = [1, 50];

interface Range {
  /** An `OVERLAPPED`, which has the offset. */
  readonly start: Uint32Array;
  readonly lengthLow: number;
  readonly lengthHigh: number;
}

/**
 * `flock` by way of `LockFileEx`. Its locks are mandatory: no other handle can read or write a locked byte.
 * @see https://learn.microsoft.com/windows/win32/api/fileapi/nf-fileapi-lockfileex
 */
export function windowsFlock(koffi: Koffi): Flock {
  const handleOf = loadHandleOf(koffi);
  const kernel = koffi.load('kernel32.dll');
  const lock = kernel.func('int __stdcall LockFileEx(intptr_t, uint32, uint32, uint32, uint32, void *)');
  const unlock = kernel.func('int __stdcall UnlockFileEx(intptr_t, uint32, uint32, uint32, void *)');
  const lastError = kernel.func('uint32 __stdcall GetLastError()');
  // One byte far past the end, which leaves the label readable. This is a stored format.
  const ownRange: Range = { start: overlapped(2 ** 30), lengthLow: 1, lengthHigh: 0 };
  // Every byte, so that it meets another program's lock whichever bytes that has chosen.
  const nativeRange: Range = { start: overlapped(0), lengthLow: 2 ** 32 - 1, lengthHigh: 2 ** 32 - 1 };

  return (fd, operation, isNative) => {
    const handle = handleOf(fd);
    const { start, lengthLow, lengthHigh } = isNative ? nativeRange : ownRange;
    // A new lock does not replace the handle's old one, as it does with `flock`.
    unlock(handle, 0, lengthLow, lengthHigh, start);
    if (operation === 'unlock') return true;
    const flags = LOCKFILE_FAIL_IMMEDIATELY | (operation === 'exclusive' ? LOCKFILE_EXCLUSIVE_LOCK : 0);
    if (lock(handle, flags, 0, lengthLow, lengthHigh, start) !== 0) return true;
    const error = lastError();
    if (error === ERROR_LOCK_VIOLATION) return false;
    const code = NO_LOCKS_HERE.includes(error) ? 'ENOSYS' : undefined;
    throw Object.assign(new Error(`LockFileEx failed with Windows error ${error}`), { code });
  };
}

/** Descriptors belong to the C runtime inside node.exe, so only that can tell their handles. */
function loadHandleOf(koffi: Koffi): (fd: number) => number {
  try {
    return koffi.load(process.execPath).func('intptr_t uv_get_osfhandle(int)');
  } catch (cause) {
    throw new LockError(
      'UNSUPPORTED',
      'this runtime cannot lock files on Windows: use Node.js, or a database',
      {
        cause,
      },
    );
  }
}

/** The offset is the two 32-bit words that follow two pointers. */
function overlapped(offsetHigh: number): Uint32Array {
  const words = new Uint32Array(8);
  words[process.arch === 'ia32' ? 3 : 5] = offsetHigh;
  return words;
}

import { endianness } from 'node:os';
import type { SizeIfSame } from '../../engines/file/index.ts';
import type { Koffi } from './flock.ts';

const AT_FDCWD = -100;
const STATX_INO_AND_SIZE = 0x300;
/** Where the fields of `struct statx` are, in 32-bit words. That is the same on every architecture. */
const FIELD = { mask: 0, ino: 8, size: 10, devMajor: 34, devMinor: 35 };
const STRUCT_WORDS = 64;

/**
 * Asks Linux for a file's identity and size alone, and returns nothing where there is no `statx`. Node's `stat` takes
 * twice as long, and also asks for the file's times, after which the kernel has to update them on the next write.
 * @see https://man7.org/linux/man-pages/man2/statx.2.html
 * @see https://docs.kernel.org/filesystems/multigrain-ts.html
 */
export function loadStatx(koffi: Koffi): SizeIfSame | undefined {
  if (process.platform !== 'linux' || endianness() !== 'LE') return undefined;
  let statx: (...args: unknown[]) => number;
  try {
    statx = koffi.load(null).func('int statx(int, const char *, int, unsigned int, void *)');
  } catch {
    // It came with glibc 2.28 and musl 1.2.5.
    return undefined;
  }
  const struct = new Uint32Array(STRUCT_WORDS);
  const u32 = (at: number): number => struct[at] as number;
  const u64 = (at: number): number => u32(at) + u32(at + 1) * 2 ** 32;

  return (path, ino, dev) => {
    const isSame =
      statx(AT_FDCWD, path, 0, STATX_INO_AND_SIZE, struct) === 0 &&
      (u32(FIELD.mask) & STATX_INO_AND_SIZE) === STATX_INO_AND_SIZE &&
      u64(FIELD.ino) === ino &&
      makedev(u32(FIELD.devMajor), u32(FIELD.devMinor)) === dev;
    return isSame ? u64(FIELD.size) : undefined;
  };
}

/** A device's number as `stat` has it. */
function makedev(major: number, minor: number): number {
  return (minor >>> 8) * 2 ** 20 + major * 2 ** 8 + (minor & 0xff);
}

import { quietly, type SystemCalls } from '../../engines/file/index.ts';
import type { Koffi } from './flock.ts';

/** Little-endian, with 64-bit file offsets. */
const ARCHITECTURES = ['x64', 'arm64'];
const F_OK = 0;
const AT_FDCWD = -100;
const STATX_INO_AND_SIZE = 0x300;
/** Where the fields of `struct statx` are, in 32-bit words. */
const FIELD = { mask: 0, ino: 8, size: 10, devMajor: 34, devMinor: 35 };
const STRUCT_WORDS = 64;

/**
 * On Linux, returns calls that go straight to the C library, and take half as long as Node's. Its `stat` also asks
 * for the file's times, after which the kernel has to update them on the next write. When a call fails, the one in
 * `node` is made, to get the error or because a sandbox refuses `statx`.
 * @see https://man7.org/linux/man-pages/man2/statx.2.html
 * @see https://docs.kernel.org/filesystems/multigrain-ts.html
 */
export function linuxCalls(koffi: Koffi, node: SystemCalls): SystemCalls | undefined {
  if (process.platform !== 'linux' || !ARCHITECTURES.includes(process.arch)) return undefined;
  const libc = koffi.load(null);
  // It came with glibc 2.28 and musl 1.2.5.
  const statx = quietly(() => libc.func('int statx(int, const char *, int, unsigned int, void *)'));
  if (!statx) return undefined;
  const access = libc.func('int access(const char *, int)');
  const pwrite = libc.func('long pwrite(int, const char *, size_t, long)');
  const struct = new Uint32Array(STRUCT_WORDS);
  const u32 = (at: number): number => struct[at] as number;
  const u64 = (at: number): number => u32(at) + u32(at + 1) * 2 ** 32;

  return {
    flock: node.flock,
    exists: (path) => access(path, F_OK) === 0,
    sizeIfSame(path, ino, dev) {
      const isSame =
        statx(AT_FDCWD, path, 0, STATX_INO_AND_SIZE, struct) === 0 &&
        (u32(FIELD.mask) & STATX_INO_AND_SIZE) === STATX_INO_AND_SIZE &&
        u64(FIELD.ino) === ino &&
        makedev(u32(FIELD.devMajor), u32(FIELD.devMinor)) === dev;
      return isSame ? u64(FIELD.size) : node.sizeIfSame(path, ino, dev);
    },
    writeAtStart(fd, text) {
      const written = pwrite(fd, text, Buffer.byteLength(text), 0);
      return written < 0 ? node.writeAtStart(fd, text) : written;
    },
  };
}

/** A device's number as `stat` has it. */
function makedev(major: number, minor: number): number {
  return (minor >>> 8) * 2 ** 20 + major * 2 ** 8 + (minor & 0xff);
}

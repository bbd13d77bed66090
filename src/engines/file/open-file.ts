import { closeSync, constants, fchmodSync, fstatSync, ftruncateSync, futimesSync, openSync } from 'node:fs';
import { wallMs } from '../../util/unfaked.ts';
import { codeOf, quietly } from './errors.ts';
import type { FlockMode, SystemCalls } from './system-calls.ts';
import { deleteOpenFile, IS_WINDOWS, sizeIfInPlace } from './windows.ts';

const { O_CREAT, O_NOCTTY, O_NOFOLLOW, O_NONBLOCK, O_RDONLY, O_RDWR } = constants;
/** Opening a pipe must not hang, and opening a terminal must not make it ours. */
const HARMLESS = O_NONBLOCK | O_NOCTTY;
/** The file is a folder or somebody else's. On a local disk, `flock` needs only to read it. */
const NOT_WRITABLE = ['EACCES', 'EISDIR', 'EPERM', 'EROFS', 'ETXTBSY'];
/** Replaces the first byte of a label on release, which takes a fraction of the time of emptying the file. */
const RELEASED = '-';

/** An open file that can be locked. The calls are synchronous: each takes less time than a trip to a thread. */
export class OpenFile {
  readonly path: string;
  readonly #calls: SystemCalls;
  readonly #fd: number;
  readonly #ino: number;
  readonly #dev: number;
  readonly #isNative: boolean;
  #lockedAs: FlockMode | undefined;
  #size = 0;

  private constructor(calls: SystemCalls, path: string, fd: number, isNative: boolean, sharedMode?: number) {
    const { ino, dev, mode } = fstatSync(fd);
    this.path = path;
    this.#calls = calls;
    this.#fd = fd;
    this.#ino = ino;
    this.#dev = dev;
    this.#isNative = isNative;
    if (sharedMode !== undefined && (mode & 0o777) !== sharedMode) quietly(() => fchmodSync(fd, sharedMode));
  }

  /** Opens or creates a file of ours. It must not be a symbolic link, since we write to it. */
  static own(calls: SystemCalls, path: string, sharedMode: number | undefined): OpenFile {
    return new OpenFile(calls, path, openOrCreate(path, HARMLESS | O_NOFOLLOW), false, sharedMode);
  }

  /** Opens or creates a file that other programs lock too. */
  static native(calls: SystemCalls, path: string): OpenFile {
    return new OpenFile(calls, path, openOrCreate(path, HARMLESS), true);
  }

  /** Whether a lock in this mode would be refused. It holds that lock for an instant, and creates nothing. */
  static isRefused({ flock }: SystemCalls, path: string, mode: FlockMode, isNative: boolean): boolean {
    const fd = openSync(path, O_RDONLY | HARMLESS);
    try {
      const isLocked = flock(fd, mode, isNative);
      if (isLocked && IS_WINDOWS) flock(fd, 'unlock', isNative);
      return !isLocked;
    } finally {
      closeSync(fd);
    }
  }

  lock(mode: FlockMode): boolean {
    if (this.#lockedAs === mode) return true;
    // The old lock is dropped even if the new one is refused.
    this.#lockedAs = undefined;
    if (this.#calls.flock(this.#fd, mode, this.#isNative)) this.#lockedAs = mode;
    return this.#lockedAs === mode;
  }

  unlock(): void {
    this.#lockedAs = undefined;
    this.#calls.flock(this.#fd, 'unlock', this.#isNative);
  }

  /** Whether the path still names this file. Once it has been deleted, its lock keeps nobody out. */
  isInPlace(): boolean {
    const size = IS_WINDOWS
      ? sizeIfInPlace(this.#fd, this.path)
      : this.#calls.sizeIfSame(this.path, this.#ino, this.#dev);
    this.#size = size ?? 0;
    return size !== undefined;
  }

  /** Replaces the label. It is only for `inspect`, so a full disk does not stop a lock. */
  setLabel(label: string): void {
    try {
      const bytes = label ? this.#calls.writeAtStart(this.#fd, label) : 0;
      if (bytes < this.#size) ftruncateSync(this.#fd, bytes);
      this.#size = bytes;
    } catch {
      // The file may also be another user's.
    }
  }

  clearLabel(): void {
    if (this.#size > 0) quietly(() => this.#calls.writeAtStart(this.#fd, RELEASED));
  }

  touch(): void {
    quietly(() => futimesSync(this.#fd, wallMs() / 1000, wallMs() / 1000));
  }

  close(): void {
    // Windows frees the lock of a closed file only when it gets round to it.
    if (IS_WINDOWS && this.#lockedAs) this.unlock();
    closeSync(this.#fd);
  }

  /** Closes the file, and deletes it unless somebody else has a lock on it. */
  remove(): void {
    // Only under an exclusive lock is the path sure to go on naming this file.
    quietly(() => this.lock('exclusive') && this.isInPlace() && deleteOpenFile(this.path));
    this.close();
  }
}

function openOrCreate(path: string, flags: number): number {
  try {
    return openSync(path, O_RDWR | O_CREAT | flags);
  } catch (error) {
    if (!NOT_WRITABLE.includes(codeOf(error))) throw error;
    // In a sticky folder, Linux may refuse O_CREAT on another user's file: see fs.protected_regular.
    const fd =
      quietly(() => openSync(path, O_RDWR | flags)) ?? quietly(() => openSync(path, O_RDONLY | flags));
    if (fd === undefined) throw error;
    return fd;
  }
}

import {
  closeSync,
  constants,
  fstatSync,
  ftruncateSync,
  futimesSync,
  openSync,
  type Stats,
  statSync,
  unlinkSync,
  writeSync,
} from 'node:fs';
import type { Mode } from '../../core/modes.ts';
import { codeOf, quietly, unlessGone } from './faults.ts';
import { tryFlock } from './flock.ts';

const { O_CREAT, O_NOCTTY, O_NOFOLLOW, O_NONBLOCK, O_RDONLY, O_RDWR } = constants;
/** Opening a pipe must not hang, nor opening a terminal adopt it. */
const HARMLESS = O_NONBLOCK | O_NOCTTY;
/** Enough for `flock` on a local disk, where the file is a folder or somebody else's. */
const READ_ONLY_FAULTS = ['EACCES', 'EISDIR', 'EPERM', 'EROFS', 'ETXTBSY'];

/** A file that we hold a `flock` on. The calls are synchronous: each takes less time than a trip to a thread. */
export class LockedFile {
  readonly path: string;
  readonly #fd: number;
  readonly #stats: Stats;

  private constructor(path: string, fd: number) {
    this.path = path;
    this.#fd = fd;
    this.#stats = fstatSync(fd);
  }

  /** Creates the file if need be. Only a `foreign` one may be a link, since we write to our own. */
  static take(path: string, mode: Mode, kind?: 'foreign'): LockedFile | undefined {
    for (;;) {
      const fd = openOrCreate(path, kind === 'foreign' ? HARMLESS : HARMLESS | O_NOFOLLOW);
      let file: LockedFile | undefined;
      try {
        if (!tryFlock(fd, mode)) return undefined;
        // The last holder may have deleted it since we opened it, and the next would then lock another file.
        const locked = new LockedFile(path, fd);
        if (locked.isInPlace()) file = locked;
      } finally {
        if (!file) closeSync(fd);
      }
      if (file) return file;
    }
  }

  isInPlace(): boolean {
    const now = statSync(this.path, { throwIfNoEntry: false });
    return now?.ino === this.#stats.ino && now.dev === this.#stats.dev;
  }

  /** Replaces what the file says. That is only for onlookers, so a full disk does not stop a lock. */
  write(text: string): void {
    quietly(() => {
      if (this.#stats.size > 0) ftruncateSync(this.#fd);
      if (text) writeSync(this.#fd, text, 0);
    });
  }

  touch(): void {
    quietly(() => futimesSync(this.#fd, new Date(), new Date()));
  }

  /** Unlocks, and says whether the lock still stood. */
  close(): boolean {
    const stood = quietly(() => this.isInPlace()) === true;
    closeSync(this.#fd);
    return stood;
  }

  /** As `close`, and deletes the file unless others share it. */
  remove(): boolean {
    // Only under an exclusive lock is the path sure to go on naming this file.
    const isAlone = quietly(() => tryFlock(this.#fd, 'exclusive'));
    const stood = quietly(() => this.isInPlace()) === true;
    if (isAlone && stood) quietly(() => unlinkSync(this.path));
    closeSync(this.#fd);
    return stood;
  }
}

/** Whether a lock in this mode would be refused. It keeps and creates nothing. */
export function isRefused(path: string, mode: Mode): boolean {
  let fd: number;
  try {
    fd = openSync(path, O_RDONLY | HARMLESS);
  } catch (error) {
    return unlessGone(error) ?? false;
  }
  try {
    return !tryFlock(fd, mode);
  } finally {
    closeSync(fd);
  }
}

function openOrCreate(path: string, flags: number): number {
  try {
    return openSync(path, O_RDWR | O_CREAT | flags);
  } catch (error) {
    const fd = READ_ONLY_FAULTS.includes(codeOf(error)) ? quietly(() => openSync(path, flags)) : undefined;
    if (fd === undefined) throw error;
    return fd;
  }
}

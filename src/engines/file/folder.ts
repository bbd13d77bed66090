import { codeOf, unlessGone } from './errors.ts';
import { OpenFile } from './open-file.ts';
import { makeFolder, type SharedModes, sharedModesOf } from './permissions.ts';
import type { FlockMode, SystemCalls } from './system-calls.ts';

/** Each is an open file, which counts towards `ulimit -n`. */
const MOST_IDLE_FILES = 128;
/** Each repeat means that another process has locked and deleted the file within microseconds. */
const MOST_REOPENINGS = 100;

/** The folders that have idle files, which go when the process exits. */
const withIdleFiles = new Set<LockFolder>();
let hasExitListener = false;

/**
 * The folder of lock files. A released file is unlocked at once, but stays open and in place for up to a second:
 * creating and deleting it would be most of the cost of the next hold.
 */
export class LockFolder {
  readonly dir: string;
  readonly calls: SystemCalls;
  readonly #prepare: () => void;
  #modes: SharedModes | undefined;
  readonly #idle = new Map<string, OpenFile>();

  /** `prepare` makes the folder if it is missing. */
  constructor(dir: string, calls: SystemCalls, prepare: () => void) {
    this.dir = dir;
    this.calls = calls;
    this.#prepare = prepare;
    this.#make();
  }

  get hasIdleFiles(): boolean {
    return this.#idle.size > 0;
  }

  /** Locks one of our lock files, creating it and the folder if need be. Returns nothing if it is refused. */
  take(path: string, mode: FlockMode): OpenFile | undefined {
    const idle = this.#idle.get(path);
    this.#idle.delete(path);
    try {
      return lockInPlace(() => this.#open(path), mode, idle);
    } catch (error) {
      if (codeOf(error) === 'EMFILE' && this.hasIdleFiles) this.removeIdleFiles();
      else if (codeOf(error) === 'ENOENT') this.#make();
      else throw error;
      return lockInPlace(() => this.#open(path), mode);
    }
  }

  /** Locks a file in a queue folder exclusively. Throws `ENOENT` if that folder has gone. */
  takeQueueFile(path: string): OpenFile | undefined {
    return lockInPlace(() => this.#open(path), 'exclusive');
  }

  takeNative(path: string, mode: FlockMode): OpenFile | undefined {
    return lockInPlace(() => OpenFile.native(this.calls, path), mode);
  }

  /** Unlocks a file that was held exclusively and is still in place. */
  release(file: OpenFile): void {
    if (this.#idle.size >= MOST_IDLE_FILES || this.#idle.has(file.path)) {
      file.remove();
      return;
    }
    file.clearLabel();
    file.unlock();
    this.#idle.set(file.path, file);
    withIdleFiles.add(this);
    if (!hasExitListener) process.once('exit', removeAllIdleFiles);
    hasExitListener = true;
  }

  removeIdleFiles(): void {
    for (const file of this.#idle.values()) file.remove();
    this.#idle.clear();
    withIdleFiles.delete(this);
  }

  /** As `OpenFile.isRefused`. A missing file refuses nothing. */
  isRefused(path: string, mode: FlockMode, isNative = false): boolean {
    try {
      return OpenFile.isRefused(this.calls, path, mode, isNative);
    } catch (error) {
      return unlessGone(error) ?? false;
    }
  }

  makeQueueFolder(path: string): void {
    makeFolder(path, this.#modes);
  }

  #open(path: string): OpenFile {
    return OpenFile.own(this.calls, path, this.#modes?.file);
  }

  #make(): void {
    this.#prepare();
    this.#modes = sharedModesOf(this.dir);
  }
}

/** The last holder may have deleted the file since it was opened, and the next would then lock another one. */
function lockInPlace(open: () => OpenFile, mode: FlockMode, idle?: OpenFile): OpenFile | undefined {
  for (let tries = 0; tries < MOST_REOPENINGS; tries++) {
    const file = tries === 0 && idle ? idle : open();
    let isWon = false;
    try {
      const isLocked = file.lock(mode);
      const isInPlace = file.isInPlace();
      isWon = isLocked && isInPlace;
      if (isInPlace) return isWon ? file : undefined;
    } finally {
      if (!isWon) file.close();
    }
  }
  return undefined;
}

function removeAllIdleFiles(): void {
  for (const folder of withIdleFiles) folder.removeIdleFiles();
}

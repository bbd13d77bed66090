import { quietly } from './errors.ts';
import type { FileLock, Outcome } from './file-lock.ts';
import type { LockFolder } from './folder.ts';
import type { OpenFile } from './open-file.ts';
import type { FlockMode } from './system-calls.ts';

/** A lock on a file that other programs lock too. The file is never written or deleted, and has no queue. */
export class NativeLock implements FileLock {
  readonly path: string;
  readonly #folder: LockFolder;
  readonly #probePath: string;
  #file: OpenFile | undefined;
  #isWaiting = false;

  constructor(folder: LockFolder, path: string, probePath: string) {
    this.path = path;
    this.#folder = folder;
    this.#probePath = probePath;
  }

  attempt(mode: FlockMode): Outcome {
    const take = (): Outcome => {
      this.#file = this.#folder.takeNative(this.path, mode);
      return this.#file ? 'won' : 'busy';
    };
    const outcome = take();
    if (outcome === 'won' || this.#isWaiting) return outcome;
    // `inspect` may have had the lock for an instant. Only a failure while nobody inspects means busy.
    return whileNobodyInspects(this.#folder, this.#probePath, take) ?? 'unclaimed';
  }

  enqueue(): undefined {
    this.#isWaiting = true;
  }

  isIntact(): boolean {
    return this.#file?.isInPlace() ?? true;
  }

  release(): boolean {
    const file = this.#file;
    this.#file = undefined;
    const wasIntact = quietly(() => file?.isInPlace()) === true;
    file?.close();
    return wasIntact;
  }
}

/** Runs `action` under the native file's probe lock, or returns nothing if another process has that. */
export function whileNobodyInspects<T>(
  folder: LockFolder,
  probePath: string,
  action: () => T,
): T | undefined {
  let probe: OpenFile | undefined;
  try {
    probe = folder.take(probePath, 'exclusive');
    if (!probe) return undefined;
  } catch {
    // A native file can be locked from a folder that cannot be written.
  }
  try {
    return action();
  } finally {
    probe?.remove();
  }
}

import { randomUUID } from 'node:crypto';
import { chmodSync, existsSync, readdirSync, rmdirSync, statSync, watch } from 'node:fs';
import { transientError } from '../../core/errors.ts';
import type { Cancel } from '../../util/clock.ts';
import { ignore } from '../../util/errors.ts';
import { wallMs } from '../../util/unfaked.ts';
import { codeOf, quietly, unlessGone } from './errors.ts';
import type { LockFolder } from './folder.ts';
import type { OpenFile } from './open-file.ts';
import type { FlockMode } from './system-calls.ts';
import { IS_WINDOWS } from './windows.ts';

/** A waiter touches its file this often. One that has been stopped is passed over after five times that. */
export const TOUCH_MS = 1000;
const STOPPED_AFTER_MS = 5 * TOUCH_MS;
const QUEUE_FILE = /^\d{12}\.(reading|converting|shared|exclusive)\.[\da-f-]+$/;
const MOST_ADD_TRIES = 100;

/** `shared` and `exclusive` are waiters. */
type Role = 'reading' | 'converting' | FlockMode;

export interface QueueEntry {
  readonly path: string;
  readonly role: Role;
}

const NO_FOLDER: readonly QueueEntry[] = [];

/**
 * What `flock` does not tell: who reads, who converts, and who waits in which order. Each has a file in a folder
 * beside the lock file and keeps it locked, so the entry of a process that has died is stale at once.
 */
export class WaitQueue {
  readonly lockPath: string;
  readonly #folder: LockFolder;
  readonly #path: string;
  /** The waiters and converters at the last listing. Testing one of them costs less than listing again. */
  #lastSeen: readonly QueueEntry[] | undefined;

  constructor(folder: LockFolder, lockPath: string) {
    this.lockPath = lockPath;
    this.#folder = folder;
    this.#path = `${lockPath}.cards`;
  }

  /** Returns the entries in order of arrival, stale ones included. */
  entries(): readonly QueueEntry[] {
    return this.#list(true);
  }

  /** Returns the new entry's file, locked. */
  add(role: Role, label: string): OpenFile {
    for (let tries = 0; tries < MOST_ADD_TRIES; tries++) {
      const last = role === 'reading' ? undefined : this.#waiters().at(-1);
      const position = Number.parseInt(last?.path.slice(this.#path.length + 1) ?? '0', 10) + 1;
      const name = `${String(position).padStart(12, '0')}.${role}.${randomUUID()}`;
      try {
        this.#folder.makeQueueFolder(this.#path);
        const file = this.#folder.takeQueueFile(`${this.#path}/${name}`);
        file?.setLabel(label);
        if (file) return file;
      } catch (error) {
        // The last to leave may have just removed the queue folder.
        if (!existsSync(this.#folder.dir)) throw error;
        this.#unlessRemoved(error);
      }
    }
    throw transientError('other processes kept removing the queue folder');
  }

  hasReaders(): boolean {
    return this.entries().some((entry) => entry.role === 'reading' && this.isLive(entry));
  }

  /** Whether somebody's turn comes before that of `own`, or before a newcomer's. */
  isAnyAhead(mode: FlockMode, own?: OpenFile): boolean {
    return this.#isAnyAheadIn(this.#waiters(), mode, own);
  }

  /** As `isAnyAhead`, but it may miss those who have arrived since the last listing. */
  isAnyStillAhead(mode: FlockMode, own?: OpenFile): boolean {
    return this.#isAnyAheadIn(this.#lastSeen ?? this.#waiters(), mode, own);
  }

  /**
   * Wakes whoever is next, or removes the folder if it is empty. That is the slowest call of all, so a waiter who
   * has just won leaves it until its release.
   */
  notifyNext(): void {
    quietly(() => {
      const entries = this.#waiters();
      if (entries !== NO_FOLDER && entries.length === 0) this.#removeIfEmpty();
      else this.#notifyFirstIn(entries);
    });
  }

  /** As `notifyNext`. During an exclusive hold nobody begins to convert, so later arrivals are all further back. */
  notifyNextAfterWriter(): void {
    if (quietly(() => this.#notifyFirstIn(this.#lastSeen ?? NO_FOLDER))) return;
    this.notifyNext();
    // A folder without waiters may be kept by the entries of killed readers. Testing them deletes them.
    if (this.#lastSeen !== NO_FOLDER && this.#lastSeen?.length === 0) quietly(() => this.hasReaders());
  }

  /** Deletes the stale entries, and the folder if that empties it. */
  removeStale(): void {
    for (const entry of this.entries()) this.isLive(entry);
    quietly(() => rmdirSync(this.#path));
  }

  /** Deletes the entry if it is stale. */
  isLive({ path }: QueueEntry): boolean {
    if (this.#folder.isRefused(path, 'shared')) return true;
    const file = quietly(() => this.#folder.takeQueueFile(path));
    file?.remove();
    if (file) this.#removeIfEmpty();
    return false;
  }

  #isAnyAheadIn(entries: readonly QueueEntry[], mode: FlockMode, own: OpenFile | undefined): boolean {
    if (entries.length === 0) return false;
    const position = entries.findIndex(({ path }) => path === own?.path);
    // From the back, since those at the front are the first to leave.
    const ahead = entries.findLast((entry, index) => {
      if (entry.role === 'converting') return this.isLive(entry);
      const conflicts = entry.role === 'exclusive' || mode === 'exclusive';
      return (position < 0 || index < position) && conflicts && this.#isWaiting(entry);
    });
    return ahead !== undefined;
  }

  /** Returns whether there was anybody to wake. */
  #notifyFirstIn(entries: readonly QueueEntry[]): boolean {
    if (entries.length === 0) return false;
    const next =
      entries.find((entry) => entry.role === 'converting' && this.isLive(entry)) ??
      entries.find((entry) => entry.role !== 'converting' && this.#isWaiting(entry));
    if (next) notify(next.path);
    return next !== undefined;
  }

  #isWaiting(entry: QueueEntry): boolean {
    const stats = statSync(entry.path, { throwIfNoEntry: false });
    return stats !== undefined && this.isLive(entry) && wallMs() - stats.mtimeMs < STOPPED_AFTER_MS;
  }

  #waiters(): readonly QueueEntry[] {
    this.#lastSeen = this.#list(false);
    return this.#lastSeen;
  }

  #list(withReaders: boolean): readonly QueueEntry[] {
    if (!this.#folder.calls.exists(this.#path)) return NO_FOLDER;
    try {
      return readdirSync(this.#path)
        .filter((name) => withReaders || !name.includes('.reading.'))
        .sort()
        .flatMap((name) => {
          const role = QUEUE_FILE.exec(name)?.[1] as Role | undefined;
          return role ? { path: `${this.#path}/${name}`, role } : [];
        });
    } catch (error) {
      return this.#unlessRemoved(error) ?? NO_FOLDER;
    }
  }

  /** Windows answers `EPERM` for a folder that is being removed, so there only the sweep removes it. */
  #removeIfEmpty(): void {
    if (!IS_WINDOWS) quietly(() => rmdirSync(this.#path));
  }

  #unlessRemoved(error: unknown): undefined {
    if (!IS_WINDOWS || codeOf(error) !== 'EPERM' || existsSync(this.#path)) unlessGone(error);
  }
}

/** Wakes whoever watches the file. Setting its mode is seen by a watch, and does not count as a sign of life. */
export function notify(path: string): void {
  if (IS_WINDOWS) return;
  quietly(() => {
    const stats = statSync(path, { throwIfNoEntry: false });
    if (stats) chmodSync(path, stats.mode);
  });
}

/** Calls `wake` on `notify`. Where no watch can be had, or over a network, polling has to do. */
export function onNotify(path: string, wake: () => void): Cancel {
  // A watch on Windows holds the whole folder open, and hears every other waiter's reads.
  if (IS_WINDOWS) return ignore;
  const watcher = quietly(() => watch(path, { persistent: false }, wake));
  watcher?.on('error', ignore);
  return () => watcher?.close();
}

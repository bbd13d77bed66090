import { LockError } from '../../core/errors.ts';
import { wallMs } from '../../util/unfaked.ts';
import { DELETED, quietly } from './errors.ts';
import type { FileLock, Outcome } from './file-lock.ts';
import type { LockFolder } from './folder.ts';
import { type Labeller, readLabel, withNote } from './label.ts';
import type { OpenFile } from './open-file.ts';
import type { FlockMode } from './system-calls.ts';
import { TOUCH_MS, type WaitQueue } from './wait-queue.ts';

/** A lock on a file of ours, with a fair queue. A writer labels the file itself, and a reader its queue entry. */
export class NamedLock implements FileLock {
  readonly path: string;
  readonly #folder: LockFolder;
  readonly #queue: WaitQueue;
  readonly #label: Labeller;
  #held: { readonly file: OpenFile; readonly mode: FlockMode } | undefined;
  #readerEntry: OpenFile | undefined;
  #waiterEntry: OpenFile | undefined;
  /** While this exists, nobody else may keep the lock. */
  #converterEntry: OpenFile | undefined;
  #touchedAt = 0;
  /** Replaces the claim's note. */
  #note: string | undefined;

  constructor(folder: LockFolder, queue: WaitQueue, label: Labeller) {
    this.path = queue.lockPath;
    this.#folder = folder;
    this.#queue = queue;
    this.#label = label;
  }

  get isConverting(): boolean {
    return this.#converterEntry !== undefined;
  }

  attempt(mode: FlockMode): Outcome {
    const queue = this.#queue;
    // This only leaves the file free for whoever is next. The check after the win decides.
    if (!this.isConverting && queue.isAnyStillAhead(mode, this.#waiterEntry)) return 'behind';
    const file = this.#folder.take(this.path, mode);
    if (!file) return this.#whyRefused(mode);
    try {
      // Checked after the win, since a converter adds its entry before it unlocks.
      if (this.#isBehind(mode)) return 'behind';
      // After a forced release, another process may have held the lock meanwhile.
      if (this.isConverting && !this.isIntact()) throw new LockError('LOST', DELETED);
      if (mode === 'shared') this.#readerEntry ??= queue.add('reading', this.#label(this.#note));
      this.#held = { file, mode };
    } finally {
      if (!this.#held) {
        file.remove();
        queue.notifyNext();
      }
    }
    file.setLabel(mode === 'shared' ? '' : this.#label(this.#note));
    if (mode === 'exclusive') this.#stopReading();
    if (this.#leaveQueue() && mode === 'shared') queue.notifyNext();
    return 'won';
  }

  /** Whether `attempt` would win a shared lock. */
  isFree(): boolean {
    return !this.#queue.isAnyAhead('shared') && !this.#folder.isRefused(this.path, 'shared');
  }

  enqueue(mode: FlockMode): string {
    if (this.#converterEntry) return this.#converterEntry.path;
    this.#waiterEntry = this.#queue.add(mode, this.#label(this.#note));
    this.#touchedAt = wallMs();
    return this.#waiterEntry.path;
  }

  touch(): void {
    if (Math.abs(wallMs() - this.#touchedAt) < TOUCH_MS) return;
    this.#touchedAt = wallMs();
    this.#waiterEntry?.touch();
  }

  setNote(note: string): void {
    this.#note = note;
    const file = this.#readerEntry ?? this.#held?.file;
    if (file?.isInPlace()) file.setLabel(withNote(file.path, note));
  }

  holder(): string | undefined {
    return readLabel(this.path)?.owner;
  }

  /**
   * Unlocks the file but keeps everybody else off it, until `attempt` wins it again in either mode. That is needed
   * because `flock` drops the old lock when it refuses a new mode. Returns `false` if the lock had been lost. If it
   * throws, nothing has changed.
   */
  beginConversion(): boolean {
    if (this.isConverting) return this.isIntact();
    this.#converterEntry = this.#queue.add('converting', this.#label(this.#note));
    return this.#unlock();
  }

  isIntact(): boolean {
    return [this.#held?.file, this.#readerEntry, this.#converterEntry].every(
      (file) => file?.isInPlace() ?? true,
    );
  }

  release(): boolean {
    const wasConverting = this.isConverting && quietly(() => this.isIntact()) === true;
    const mode = this.#held?.mode;
    this.#stopReading();
    const wasIntact = this.#unlock();
    const wasQueued = this.#leaveQueue();
    if (mode === 'exclusive' && wasIntact) this.#queue.notifyNextAfterWriter();
    else if (mode || wasQueued) this.#queue.notifyNext();
    return wasIntact || wasConverting;
  }

  #isBehind(mode: FlockMode): boolean {
    return !this.isConverting && this.#queue.isAnyAhead(mode, this.#waiterEntry);
  }

  #whyRefused(mode: FlockMode): Outcome {
    if (this.#isBehind(mode)) return 'behind';
    // A waiter tries again whoever has the file.
    if (this.#waiterEntry || readLabel(this.path)) return 'busy';
    return mode === 'exclusive' && this.#queue.hasReaders() ? 'busy' : 'unclaimed';
  }

  /** Returns whether the file was still in place. */
  #unlock(): boolean {
    if (!this.#held) return false;
    const { file, mode } = this.#held;
    this.#held = undefined;
    const isInPlace = quietly(() => file.isInPlace()) === true;
    if (isInPlace && mode === 'exclusive') this.#folder.release(file);
    else file.remove();
    return isInPlace;
  }

  /** Returns whether it was in the queue. */
  #leaveQueue(): boolean {
    const entry = this.#waiterEntry ?? this.#converterEntry;
    this.#waiterEntry = undefined;
    this.#converterEntry = undefined;
    entry?.remove();
    return entry !== undefined;
  }

  #stopReading(): void {
    this.#readerEntry?.remove();
    this.#readerEntry = undefined;
  }
}

import { mkdirSync, statSync } from 'node:fs';
import { dirname } from 'node:path';
import { LockError } from '../../core/errors.ts';
import type { Mode } from '../../core/modes.ts';
import { Cards } from './cards.ts';
import { unlessGone } from './faults.ts';
import { isRefused, LockedFile } from './locked-file.ts';

/**
 * - `behind`: it is somebody else's turn.
 * - `unsettled`: the file is locked, but by nobody who claims to hold it. They are looking, tidying or arriving.
 */
export type Attempt = 'won' | 'busy' | 'behind' | 'unsettled';

/** One attempt on one file, from the first try to the release. */
export interface Tenure {
  attempt(mode: Mode): Attempt;
  /** Whether `attempt` would win. */
  isFree(mode: Mode): boolean;
  /** Takes a place in the queue, and gives the file to watch for one's turn. */
  enqueue(mode: Mode): LockedFile | undefined;
  /** Lets go of the file but keeps everybody else off it, until `dequeue`. Gives the file to watch. */
  beginConversion(): LockedFile;
  dequeue(): void;
  stands(): boolean;
  /** Says whether the lock still stood. */
  end(): boolean;
}

/** A lock file of ours, which exists only while it is held. */
export class NamedTenure implements Tenure {
  readonly #path: string;
  readonly #label: () => string;
  readonly #cards: Cards;
  #held: { file: LockedFile; mode: Mode } | undefined;
  #readerCard: LockedFile | undefined;
  #queueCard: LockedFile | undefined;
  #isConverting = false;

  constructor(path: string, label: () => string) {
    this.#path = path;
    this.#label = label;
    this.#cards = new Cards(path);
  }

  attempt(mode: Mode): Attempt {
    const cards = this.#cards;
    if (!this.#isConverting && cards.isAnyAhead(mode, this.#queueCard)) return 'behind';
    const file = this.#take(mode);
    if (!file) return this.#isClaimed(mode) ? 'busy' : 'unsettled';
    this.#held = { file, mode };
    // Looked for after the win, since a converter puts up its card before it lets go.
    if (!this.#isConverting && cards.has('converting')) {
      this.#letGo();
      cards.ring();
      return 'behind';
    }
    file.write(mode === 'shared' ? '' : this.#label());
    if (mode === 'shared') this.#readerCard ??= cards.add('reading', this.#label());
    else this.#stopReading();
    return 'won';
  }

  isFree(mode: Mode): boolean {
    return !this.#cards.isAnyAhead(mode) && !isRefused(this.#path, mode);
  }

  enqueue(mode: Mode): LockedFile {
    this.#queueCard = this.#cards.add(mode === 'shared' ? mode : 'exclusive', this.#label());
    return this.#queueCard;
  }

  /** `flock` drops the old lock when it refuses a new mode, so the card has to stand in for it. */
  beginConversion(): LockedFile {
    this.#queueCard = this.#cards.add('converting', this.#label());
    this.#isConverting = true;
    if (!this.#letGo()) throw new LockError('LOST', 'the lock file was deleted');
    return this.#queueCard;
  }

  dequeue(): void {
    if (!this.#queueCard) return;
    this.#queueCard.remove();
    this.#queueCard = undefined;
    this.#isConverting = false;
    if (this.#held?.mode !== 'exclusive') this.#cards.ring();
  }

  stands(): boolean {
    const files = [this.#held?.file, this.#readerCard, this.#isConverting ? this.#queueCard : undefined];
    return files.every((file) => file?.isInPlace() ?? true);
  }

  end(): boolean {
    const wasHeld = this.#held !== undefined;
    this.#stopReading();
    const stood = this.#letGo();
    if (this.#queueCard) this.dequeue();
    else if (wasHeld) this.#cards.ring();
    return stood;
  }

  #take(mode: Mode): LockedFile | undefined {
    const path = this.#path;
    try {
      return LockedFile.take(path, mode);
    } catch (error) {
      unlessGone(error);
      mkdirSync(dirname(path), { recursive: true });
      return LockedFile.take(path, mode);
    }
  }

  /** A writer labels the file itself, and readers leave it empty. */
  #isClaimed(against: Mode): boolean {
    if (statSync(this.#path, { throwIfNoEntry: false })?.size) return true;
    return against !== 'shared' && this.#cards.has('reading');
  }

  #letGo(): boolean {
    const file = this.#held?.file;
    this.#held = undefined;
    return file?.remove() ?? false;
  }

  #stopReading(): void {
    this.#readerCard?.remove();
    this.#readerCard = undefined;
  }
}

/** A file that other programs lock too. It is never written or deleted, and has no queue. */
export class NativeTenure implements Tenure {
  readonly #path: string;
  #file: LockedFile | undefined;

  constructor(path: string) {
    this.#path = path;
  }

  attempt(mode: Mode): Attempt {
    this.#file = LockedFile.take(this.#path, mode, 'foreign');
    return this.#file ? 'won' : 'busy';
  }

  isFree(mode: Mode): boolean {
    return !isRefused(this.#path, mode);
  }

  enqueue(): undefined {}

  beginConversion(): never {
    throw new LockError(
      'UNSUPPORTED',
      'a native file cannot be converted, since flock would let another program in between; use a named lock',
    );
  }

  dequeue(): void {}

  stands(): boolean {
    return this.#file?.isInPlace() ?? true;
  }

  end(): boolean {
    const file = this.#file;
    this.#file = undefined;
    return file?.close() ?? false;
  }
}

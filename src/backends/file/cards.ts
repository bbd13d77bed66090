import { randomUUID } from 'node:crypto';
import { chmodSync, existsSync, mkdirSync, readdirSync, rmdirSync, statSync } from 'node:fs';
import { basename, dirname } from 'node:path';
import { conflicts, type Mode } from '../../core/modes.ts';
import { quietly, unlessGone } from './faults.ts';
import { isRefused, LockedFile } from './locked-file.ts';

/** A waiter touches its card this often, and one that has been stopped is passed over after five times that. */
export const TOUCH_MS = 1000;
const STOPPED_AFTER_MS = 5 * TOUCH_MS;
const CARD = /^\d{12}\.(reading|converting|shared|exclusive)\.[\da-f-]+$/;

/** `shared` and `exclusive` are waiters. */
type Role = 'reading' | 'converting' | 'shared' | 'exclusive';

interface Card {
  readonly path: string;
  readonly role: Role;
}

/**
 * What `flock` does not tell: who reads, who converts, and who waits in which order. Each has a card in a folder
 * beside the lock file, and keeps it locked, so the card of a process that died is void at once.
 */
export class Cards {
  readonly #folder: string;

  constructor(lockPath: string) {
    this.#folder = `${lockPath}.cards`;
  }

  /** In order of arrival, void ones included. */
  all(): Card[] {
    if (!existsSync(this.#folder)) return [];
    try {
      return readdirSync(this.#folder)
        .sort()
        .flatMap((name) => {
          const role = CARD.exec(name)?.[1] as Role | undefined;
          return role ? { path: `${this.#folder}/${name}`, role } : [];
        });
    } catch (error) {
      return unlessGone(error) ?? [];
    }
  }

  add(role: Role, text: string): LockedFile {
    for (;;) {
      try {
        const place = Number.parseInt(basename(this.all().at(-1)?.path ?? '0'), 10) + 1;
        mkdirSync(this.#folder, { recursive: true });
        const name = `${String(place).padStart(12, '0')}.${role}.${randomUUID()}`;
        const card = LockedFile.take(`${this.#folder}/${name}`, 'exclusive');
        card?.write(text);
        if (card) return card;
      } catch (error) {
        // The last to leave has just removed the folder.
        unlessGone(error);
      }
    }
  }

  has(role: Role): boolean {
    return this.all().some((card) => card.role === role && isLive(card));
  }

  /** Whether somebody's turn comes before that of `own`, or of a newcomer. */
  isAnyAhead(mode: Mode, own?: LockedFile): boolean {
    const cards = this.all();
    const place = cards.findIndex(({ path }) => path === own?.path);
    return cards.some((card, i) => {
      if (card.role === 'converting') return isLive(card);
      return (place < 0 || i < place) && isWaiting(card, mode);
    });
  }

  /**
   * Wakes whoever is next, or removes the folder if it is empty. That is the slowest call of all, so a waiter who
   * has just won leaves it until now.
   */
  ring(): void {
    if (!existsSync(this.#folder)) return;
    quietly(() => {
      const cards = this.all();
      const next =
        cards.find((card) => card.role === 'converting' && isLive(card)) ??
        cards.find((card) => isWaiting(card, 'exclusive'));
      if (next) ring(next.path);
      else if (cards.length === 0) rmdirSync(this.#folder);
    });
  }

  /** Deletes the void cards, and the folder if that empties it. */
  tidy(): void {
    for (const card of this.all()) isLive(card);
    quietly(() => rmdirSync(this.#folder));
  }
}

/** A change of mode is seen by a watch on the file, and does not count as a sign of life. */
export function ring(path: string): void {
  quietly(() => {
    const stats = statSync(path, { throwIfNoEntry: false });
    if (stats) chmodSync(path, stats.mode);
  });
}

/** A void card is deleted on sight. */
export function isLive({ path }: Card): boolean {
  if (isRefused(path, 'shared')) return true;
  const card = quietly(() => LockedFile.take(path, 'exclusive'));
  card?.remove();
  if (card) quietly(() => rmdirSync(dirname(path)));
  return false;
}

function isWaiting(card: Card, against: Mode): boolean {
  const { path, role } = card;
  if ((role !== 'shared' && role !== 'exclusive') || !conflicts(role, against) || !isLive(card)) return false;
  return Date.now() - (statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0) < STOPPED_AFTER_MS;
}

import { conflicts, MODES, type Mode } from '../../core/modes.ts';
import type { Entry } from './messages.ts';

/** A holder that is waiting for a stronger mode. */
type Converter = Entry & { readonly wants: Mode };

/** A record's holders in order of grant, with running totals, so that no rule has to scan them for each request. */
export class Holders {
  #byId = new Map<string, Entry>();
  /** How many hold each mode, indexed as `MODES` is. */
  readonly #held = MODES.map(() => 0);
  /** The same, but with each converter counted under the mode that it wants. */
  readonly #claimed = MODES.map(() => 0);
  #permits = 0;
  #converterCount = 0;
  #converters: readonly Converter[] | undefined;

  constructor(entries: readonly Entry[]) {
    for (const entry of entries) this.set(entry);
  }

  get size(): number {
    return this.#byId.size;
  }

  get permits(): number {
    return this.#permits;
  }

  [Symbol.iterator](): Iterator<Entry> {
    return this.#byId.values();
  }

  get(id: string): Entry | undefined {
    return this.#byId.get(id);
  }

  /** Adds a holder, or replaces the one with its id in place. */
  set(entry: Entry): void {
    this.#count(this.#byId.get(entry.id), -1);
    this.#count(entry, 1);
    this.#byId.set(entry.id, entry);
  }

  /** Replaces the holder `id` in place with the same hold under another id. */
  rename(id: string, renamed: Entry): void {
    const entries = [...this].map((entry) => (entry.id === id ? renamed : entry));
    this.#byId = new Map(entries.map((entry) => [entry.id, entry]));
    this.#converters = undefined;
  }

  delete(id: string): boolean {
    this.#count(this.#byId.get(id), -1);
    return this.#byId.delete(id);
  }

  converters(): readonly Converter[] {
    if (this.#converterCount === 0) return [];
    this.#converters ??= [...this].filter((entry): entry is Converter => entry.wants !== undefined);
    return this.#converters;
  }

  /** Whether a newcomer in `mode` conflicts with a mode that a holder has or is waiting for. */
  blocks(mode: Mode): boolean {
    return MODES.some((other, index) => this.#claimed[index] !== 0 && conflicts(mode, other));
  }

  /** Whether `mode` conflicts with the present mode of any holder but `holder`. */
  blocksConversion(holder: Entry, mode: Mode): boolean {
    return MODES.some(
      (other, index) => this.#held[index] !== Number(other === holder.mode) && conflicts(mode, other),
    );
  }

  #count(entry: Entry | undefined, change: 1 | -1): void {
    if (!entry) return;
    (this.#held[MODES.indexOf(entry.mode)] as number) += change;
    (this.#claimed[MODES.indexOf(entry.wants ?? entry.mode)] as number) += change;
    this.#permits += change * entry.permits;
    if (entry.wants === undefined) return;
    this.#converterCount += change;
    this.#converters = undefined;
  }
}

import { Random } from '../../../support/random.ts';

/** 64 random bits. A state's fingerprint is the sum of those of its parts, so the order of the parts does not matter. */
export interface Fingerprinted {
  readonly high: number;
  readonly low: number;
}

const [highs, lows] = [new Random(1), new Random(2)];

export function newFingerprint(): Fingerprinted {
  return { high: (highs.next() * 2 ** 32) | 0, low: (lows.next() * 2 ** 32) | 0 };
}

/** A positive number for each fingerprint, in 16 bytes a slot. A `Map` could not hold so many. */
export class Visited {
  size = 0;
  #keys = new Int32Array(2 * 1024);
  #values = new Float64Array(1024);

  /** Returns 0 for a fingerprint that has no number. */
  get(high: number, low: number): number {
    return this.#values[this.#slotOf(high, low)];
  }

  add(high: number, low: number, value: number): void {
    if (++this.size > this.#values.length * 0.75) this.#grow();
    this.#put(high, low, value);
  }

  #put(high: number, low: number, value: number): void {
    const slot = this.#slotOf(high, low);
    this.#keys[2 * slot] = high;
    this.#keys[2 * slot + 1] = low;
    this.#values[slot] = value;
  }

  #slotOf(high: number, low: number): number {
    const [keys, values] = [this.#keys, this.#values];
    const mask = values.length - 1;
    let slot = low & mask;
    while (values[slot] > 0 && (keys[2 * slot] !== high || keys[2 * slot + 1] !== low))
      slot = (slot + 1) & mask;
    return slot;
  }

  #grow(): void {
    const [keys, values] = [this.#keys, this.#values];
    this.#keys = new Int32Array(2 * keys.length);
    this.#values = new Float64Array(2 * values.length);
    for (let slot = 0; slot < values.length; slot++)
      if (values[slot] > 0) this.#put(keys[2 * slot], keys[2 * slot + 1], values[slot]);
  }
}

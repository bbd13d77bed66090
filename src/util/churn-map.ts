const FEWEST_DELETIONS = 256;

/**
 * A map for entries that come and go with each acquisition. As a long-lived `Map` rehashes it leaves a chain of old
 * tables, through which the garbage collector keeps all that they held. Copying to a new map now and then frees them.
 */
export class ChurnMap<V, K = string> {
  #entries = new Map<K, V>();
  #deletions = 0;

  get(key: K): V | undefined {
    return this.#entries.get(key);
  }

  set(key: K, value: V): void {
    this.#entries.set(key, value);
  }

  delete(key: K): void {
    this.#entries.delete(key);
    if (++this.#deletions < FEWEST_DELETIONS + 8 * this.#entries.size) return;
    this.#entries = new Map(this.#entries);
    this.#deletions = 0;
  }
}

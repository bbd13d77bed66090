import type { Cancel } from './timer-heap.ts';

/** Listeners by key. A key takes no memory once its last listener has gone. */
export class KeyedListeners<Key = string> {
  readonly #byKey = new Map<Key, Set<() => void>>();

  has(key: Key): boolean {
    return this.#byKey.has(key);
  }

  add(key: Key, listener: () => void): Cancel {
    const listeners = this.#byKey.get(key) ?? new Set();
    // A wrapper, so that a function which is added twice has to be cancelled twice.
    const entry = (): void => listener();
    this.#byKey.set(key, listeners.add(entry));
    return () => {
      if (listeners.delete(entry) && listeners.size === 0) this.#byKey.delete(key);
    };
  }

  notify(key: Key): void {
    for (const listener of [...(this.#byKey.get(key) ?? [])]) listener();
  }

  notifyAll(): void {
    for (const key of [...this.#byKey.keys()]) this.notify(key);
  }
}

import type { Entry } from './history.ts';

/** The resource that the locks protect: a counter for each name, which refuses a token older than one it has seen. */
export class FencedCounter {
  readonly #counters = new Map<string, { value: number; token: number }>();
  readonly #record: (entry: Entry) => void;
  readonly #now: () => number;

  constructor(record: (entry: Entry) => void, now: () => number) {
    this.#record = record;
    this.#now = now;
  }

  read(name: string, token: number): number {
    const counter = this.#counters.get(name) ?? { value: 0, token };
    this.#counters.set(name, { value: counter.value, token: Math.max(counter.token, token) });
    return counter.value;
  }

  write(name: string, token: number, value: number): void {
    const accepted = token >= this.#counters.get(name).token;
    if (accepted) this.#counters.set(name, { value, token });
    this.#record({ type: 'write', name, value, accepted, at: this.#now() });
  }
}

import { isCallerHolding } from '../../core/frames.ts';
import type { Runtime } from '../../core/runtime.ts';
import type { Wait } from '../../core/wait.ts';

/** The queues that have callers, by key. */
const queues = new WeakMap<Runtime, Map<string, OnceQueue>>();

/** This process's callers of one `once` that found no result. Only the first asks for the lock. */
export class OnceQueue {
  /** The result, once the first caller has stored it or found it. */
  json: string | undefined;
  readonly #waits = new Set<Wait>();
  /** One live iterator finds each next caller. A new one would have to skip all the deleted entries. */
  readonly #arrivals = this.#waits.values();
  readonly #unregister: () => void;
  #first: Wait | undefined;

  private constructor(unregister: () => void) {
    this.#unregister = unregister;
  }

  static join(runtime: Runtime, key: string, wait: Wait): OnceQueue {
    const shared = queues.get(runtime) ?? new Map<string, OnceQueue>();
    queues.set(runtime, shared);
    // A caller that holds locks asks for the lock itself, so that re-entrancy and deadlock detection see its wait.
    const byKey = isCallerHolding(runtime) ? new Map<string, OnceQueue>() : shared;
    const queue = byKey.get(key) ?? new OnceQueue(() => byKey.delete(key));
    byKey.set(key, queue);
    queue.#waits.add(wait);
    queue.#first ??= queue.#arrivals.next().value;
    return queue;
  }

  isFirst(wait: Wait): boolean {
    return wait === this.#first;
  }

  /** Hands the result to every caller. Later callers read it from the store. */
  finish(json: string): void {
    this.json = json;
    this.#unregister();
    for (const wait of this.#waits) wait.wake();
  }

  /** If the first caller leaves without a result, the next takes its place. */
  leave(wait: Wait): void {
    if (!this.#waits.delete(wait) || wait !== this.#first || this.json !== undefined) return;
    this.#first = this.#arrivals.next().value;
    if (this.#first) this.#first.wake();
    else this.#unregister();
  }
}

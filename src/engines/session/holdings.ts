import { ChurnMap } from '../../util/churn-map.ts';
import type { ServerLock } from './adapter.ts';
import type { Connection } from './connection.ts';

/** Locks that are taken and given up together, on one connection. */
export interface Holding {
  readonly connection: Connection;
  /** The lock itself comes last, after any gate. */
  targets: readonly ServerLock[];
  /** The holds that rely on it: readers of one name share one. It is 0 until it has been won. */
  count: number;
  /** Set while a try for it is with the server. */
  trying: Promise<Holding | null> | undefined;
  isConverting: boolean;
}

const NONE: readonly Holding[] = [];

/**
 * What this process holds or is trying for, by the server's key. The server cannot be left to tell: it grants
 * a connection whatever that connection already has.
 */
export class Holdings {
  readonly #byKey = new ChurnMap<readonly Holding[]>();
  readonly #listeners = new Map<string, Set<() => void>>();

  /** Those on `key` whose connection stands. */
  of(key: string): readonly Holding[] {
    return this.#byKey.get(key)?.filter(({ connection }) => !connection.liveness.check()) ?? NONE;
  }

  ofAny(targets: readonly ServerLock[]): readonly Holding[] {
    let all = NONE;
    for (const { key } of targets) if (this.#byKey.get(key)) all = all.concat(this.of(key));
    return all;
  }

  add(holding: Holding): void {
    for (const { key } of holding.targets)
      this.#byKey.set(key, this.#byKey.get(key)?.concat(holding) ?? [holding]);
  }

  remove(holding: Holding): void {
    for (const { key } of holding.targets) {
      const others = this.#byKey.get(key)?.filter((other) => other !== holding) ?? NONE;
      if (others.length > 0) this.#byKey.set(key, others);
      else this.#byKey.delete(key);
    }
  }

  retarget(holding: Holding, targets: readonly ServerLock[]): void {
    this.remove(holding);
    holding.targets = targets;
    this.add(holding);
  }

  /** Lets a caller who has to poll hear at once of a release in this process. */
  listen(key: string, wake: () => void): () => void {
    const listeners = this.#listeners.get(key) ?? new Set();
    this.#listeners.set(key, listeners.add(wake));
    return () => {
      if (listeners.delete(wake) && listeners.size === 0) this.#listeners.delete(key);
    };
  }

  ring(key: string): void {
    this.#listeners.get(key)?.forEach((wake) => void wake());
  }
}

// The wait-for graph. Nothing here knows of time or of the store.

import { conflicts, type Mode } from '../../core/modes.ts';

/** A hold that cannot end before some wait does. */
export interface BlockedHold {
  readonly id: string;
  readonly key: string;
  readonly mode: Mode;
  readonly permits: number;
}

/** A wait for a lock, by a caller that holds others. It is stored as JSON. */
export interface Waiter {
  readonly id: string;
  readonly owner: string;
  /** The lock's name, as messages show it. */
  readonly name: string;
  readonly key: string;
  readonly mode: Mode;
  readonly permits: number;
  /** Set for a semaphore. */
  readonly limit?: number | undefined;
  /** The id of the hold that it upgrades. */
  readonly upgrades?: string | undefined;
  readonly holds: readonly BlockedHold[];
}

/** The waiters that can never be granted, because what is in their way is held by others of them. */
export class StuckWaiters<W extends Waiter> {
  readonly waiters: Set<W>;
  /** By key and then by id: each hold, and the stuck waiters that keep it from ending. */
  readonly #holds = new Map<string, Map<string, { hold: BlockedHold; waiters: Set<W> }>>();

  /** Starts from all of them, and removes each that the rest do not block, until none is left to remove. */
  constructor(all: readonly W[]) {
    this.waiters = new Set(all);
    const waitersByKey = new Map<string, W[]>();
    for (const waiter of all) {
      getOrAdd(waitersByKey, waiter.key, () => []).push(waiter);
      for (const hold of waiter.holds) {
        const holds = getOrAdd(this.#holds, hold.key, () => new Map());
        getOrAdd(holds, hold.id, () => ({ hold, waiters: new Set<W>() })).waiters.add(waiter);
      }
    }
    // A set's iterator visits what is added meanwhile.
    const unchecked = new Set(all);
    for (const waiter of unchecked) {
      unchecked.delete(waiter);
      if (this.#blockersOf(waiter).length > 0 || !this.waiters.delete(waiter)) continue;
      for (const { key, id } of waiter.holds) {
        const holds = this.#holds.get(key);
        const waiters = holds?.get(id)?.waiters;
        if (!waiters?.delete(waiter) || waiters.size > 0) continue;
        holds?.delete(id);
        for (const next of waitersByKey.get(key) ?? []) unchecked.add(next);
      }
    }
  }

  /**
   * Returns a cycle that starts with the first of `candidates` that is on one. Each waiter in it is blocked by the
   * next. A waiter that is only queued behind a cycle is on none: failing it would not help the others.
   */
  findCycle(candidates: readonly W[]): [W, ...W[]] | undefined {
    for (const start of candidates) {
      if (!this.waiters.has(start)) continue;
      const reachedFrom = new Map<W, W | undefined>([[start, undefined]]);
      for (const waiter of reachedFrom.keys()) {
        for (const blocker of this.#blockersOf(waiter).flatMap(({ waiters }) => [...waiters])) {
          if (blocker === start) return [start, ...pathTo(waiter, reachedFrom).slice(1)];
          if (!reachedFrom.has(blocker)) reachedFrom.set(blocker, waiter);
        }
      }
    }
    return undefined;
  }

  #blockersOf({ key, mode, permits, limit, upgrades }: W): { waiters: Set<W> }[] {
    const holds = [...(this.#holds.get(key)?.values() ?? [])];
    if (limit === undefined)
      return holds.filter(({ hold }) => hold.id !== upgrades && conflicts(mode, hold.mode));
    return holds.reduce((sum, { hold }) => sum + hold.permits, permits) > limit ? holds : [];
  }
}

function pathTo<W>(last: W, reachedFrom: ReadonlyMap<W, W | undefined>): W[] {
  const path: W[] = [];
  for (let step: W | undefined = last; step; step = reachedFrom.get(step)) path.push(step);
  return path.reverse();
}

function getOrAdd<V>(map: Map<string, V>, key: string, create: () => NoInfer<V>): V {
  const value = map.get(key) ?? create();
  map.set(key, value);
  return value;
}

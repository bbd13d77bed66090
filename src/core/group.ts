import { LazyAbortController } from '../util/lazy-abort.ts';
import { quote } from '../util/text.ts';
import { Busy } from './acquire.ts';
import { invalid, type LockError } from './errors.ts';
import type { Hold } from './hold.ts';
import { BaseLock, type Cooldown, type NamedLock, type Scope } from './lock.ts';
import { showName } from './names.ts';
import type { AcquireSettings } from './options.ts';
import type { Runtime } from './runtime.ts';
import type { HeldGroup } from './types.ts';

/** All of several locks or none. They may come from different `Locks`. */
export class GroupLock extends BaseLock<GroupHold> {
  readonly members: readonly NamedLock[];
  /** Every process takes them in this order, so groups cannot deadlock with each other. */
  readonly #ordered: readonly NamedLock[];

  constructor(runtime: Runtime, cooldown: Cooldown, locks: unknown) {
    super(runtime, cooldown);
    this.members = readMembers(locks);
    this.#ordered = this.members.toSorted((a, b) => compare(rank(a), rank(b)));
  }

  async take(terms: AcquireSettings, scoped: boolean): Promise<GroupHold | Busy> {
    const weighted = this.members.some((lock) => lock.isSemaphore);
    const termsFor = (lock: NamedLock): AcquireSettings =>
      weighted && !lock.isSemaphore ? { ...terms, permits: 1 } : terms;
    for (const lock of this.members) lock.claim(termsFor(lock));

    const { clock } = this.runtime;
    const deadline = clock.now() + terms.timeoutMs;
    const remainingMs = (): number => Math.max(0, deadline - clock.now());
    for (;;) {
      const taken = new Map<NamedLock, Hold>();
      let whole: GroupHold | undefined;
      try {
        for (const lock of this.#ordered) {
          const held = await lock.take({ ...termsFor(lock), timeoutMs: remainingMs() }, scoped);
          if (held instanceof Busy) return held;
          taken.set(lock, held);
        }
        const group = new GroupHold(this.members.flatMap((lock) => taken.get(lock) ?? []));
        // An early member may have been lost during the wait for a later one. Then start again.
        if (group.isHeld()) whole = group;
        else if (remainingMs() === 0) throw group.signal.reason;
        if (whole) return whole;
      } finally {
        if (!whole) await Promise.all([...taken.values()].map((held) => held.finish()));
      }
    }
  }
}

class GroupHold implements HeldGroup, Scope {
  readonly holds: Hold[];
  readonly interrupt = new LazyAbortController();

  constructor(holds: Hold[]) {
    this.holds = holds;
    for (const held of holds) held.interrupt.forwardTo(this.interrupt);
  }

  get signal(): AbortSignal {
    this.isHeld();
    return this.interrupt.signal;
  }

  isHeld(): boolean {
    return this.holds.every((held) => held.isHeld());
  }

  async finish(): Promise<LockError | undefined> {
    const losses = await Promise.all(this.holds.map((held) => held.finish()));
    return losses.find((loss) => loss !== undefined);
  }

  async release(): Promise<boolean> {
    return !(await this.finish());
  }

  async [Symbol.asyncDispose](): Promise<void> {
    const loss = await this.finish();
    if (loss) throw loss;
  }
}

function readMembers(locks: unknown): NamedLock[] {
  if (!Array.isArray(locks)) throw invalid(`all() takes an array of locks, not ${quote(locks)}`);
  if (locks.length === 0) throw invalid('all() was given no locks');
  const members = locks.flatMap((lock: unknown): readonly NamedLock[] => {
    if (lock instanceof BaseLock) return lock.members;
    throw invalid(`all() takes locks, such as locks.mutex(name), not ${quote(lock)}`);
  });
  const seen = new Map<Runtime, Set<string>>();
  for (const { runtime, resource } of members) {
    const keys = seen.get(runtime) ?? new Set();
    if (keys.has(resource.key))
      throw invalid(`all() was given ${showName(resource.name)} twice, a duplicate`);
    seen.set(runtime, keys.add(resource.key));
  }
  return members;
}

/** Part of the stored format, in effect: releases that ordered a group differently could deadlock. */
function rank({ runtime, resource }: NamedLock): string {
  return `${resource.key} ${runtime.backend}`;
}

function compare(a: string, b: string): number {
  return a < b ? -1 : Number(a > b);
}

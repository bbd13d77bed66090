import { bindMethods } from '../util/bind.ts';
import { keepAlive } from '../util/keep-alive.ts';
import { LazyAbortController } from '../util/lazy-abort.ts';
import { quote } from '../util/text.ts';
import { Busy } from './acquire.ts';
import { invalid, isTransient, type LockError } from './errors.ts';
import { Hold } from './hold.ts';
import { BaseLock, type Cooldown, type NamedLock, type Scope } from './lock.ts';
import { showName } from './names.ts';
import type { AnyHold } from './nested-hold.ts';
import type { AcquireSettings } from './options.ts';
import { conflictPauseMs } from './retry.ts';
import type { Runtime } from './runtime.ts';
import type { HeldGroup } from './types.ts';

/** This many members are taken one at a time first. Two small groups that tried all at once could each fail the other. */
const TAKEN_SINGLY = 4;
/** A batch is at most this many times the members taken since the last busy one, which bounds wasted attempts. */
const BATCH_GROWTH = 16;
/** Restarts within a tie beyond this many are spaced out. */
const QUICK_RESTARTS = 8;

/** All of several locks or none. They may come from different `Locks`. */
export class GroupLock extends BaseLock<GroupHold> {
  readonly members: readonly NamedLock[];
  readonly defaultTimeoutMs: number;
  /** As they were given, with the one of `members` that stands for each. */
  readonly #given: readonly NamedLock[];
  /** Every process takes them in this order, so groups cannot deadlock with each other. */
  readonly #ordered: readonly NamedLock[];

  constructor(runtime: Runtime, cooldown: Cooldown, locks: unknown) {
    super(runtime, cooldown);
    if (!Array.isArray(locks)) throw invalid(`all() takes an array of locks, not ${quote(locks)}`);
    this.#given = mergeDuplicates(
      locks.flatMap((lock: unknown): readonly NamedLock[] => {
        if (lock instanceof BaseLock) return lock instanceof GroupLock ? lock.#given : lock.members;
        throw invalid(`all() takes locks, such as locks.mutex(name), not ${quote(lock)}`);
      }),
    );
    this.members = [...new Set(this.#given)];
    this.defaultTimeoutMs = this.members.reduce((ms, lock) => Math.min(ms, lock.defaultTimeoutMs), Infinity);
    this.#ordered = this.members.toSorted((a, b) => compare(rank(a), rank(b)));
  }

  holdsOf(group: GroupHold): readonly AnyHold[] {
    return group.distinct;
  }

  async take(settings: AcquireSettings, isScoped: boolean): Promise<GroupHold | Busy> {
    if (this.members.length === 0) {
      this.runtime.checkOpen();
      settings.signal?.throwIfAborted();
    }
    const acquisition = new GroupAcquisition(this.runtime, this.#ordered, settings, isScoped);
    try {
      for (;;) {
        const holds = await acquisition.takeAll();
        if (holds instanceof Busy) {
          await acquisition.releaseFrom(0);
          return holds;
        }
        const group = new GroupHold(this.#given.map((lock) => holds.get(lock) as AnyHold));
        if (group.isHeld()) {
          for (const [lock, hold] of holds)
            if (hold instanceof Hold) hold.limitTo(settings.maxHoldMs ?? lock.defaults.maxHoldMs);
          return group;
        }
        // An early member was lost during the wait for a later one. A hold that was entered cannot be taken again.
        if (acquisition.isOutOfTime || group.distinct.some(({ enclosing, loss }) => enclosing && loss))
          throw group.signal.reason;
        await acquisition.releaseFrom(0);
      }
    } catch (error) {
      await acquisition.releaseFrom(0);
      throw error;
    }
  }
}

/**
 * Takes a group's members under one deadline. It waits for a member only while it holds none of equal or higher rank,
 * which rules out deadlock. Members of equal rank, one name on two servers, have no order that all processes agree on.
 */
class GroupAcquisition {
  readonly #runtime: Runtime;
  readonly #settings: AcquireSettings;
  readonly #isScoped: boolean;
  readonly #hasSemaphore: boolean;
  readonly #deadline: number;
  readonly #members: NamedLock[];
  /** The holds on the first members, in the same order. */
  readonly #holds: AnyHold[] = [];
  #takenSinceBusy = 0;
  #restarts = 0;

  constructor(runtime: Runtime, ordered: readonly NamedLock[], settings: AcquireSettings, isScoped: boolean) {
    this.#runtime = runtime;
    this.#settings = settings;
    this.#isScoped = isScoped;
    this.#hasSemaphore = ordered.some((lock) => lock.isSemaphore);
    this.#deadline = runtime.clock.now() + settings.timeoutMs;
    this.#members = [...ordered];
    for (const lock of ordered) lock.claim(this.#settingsFor(lock, false));
  }

  get isOutOfTime(): boolean {
    return this.#runtime.clock.now() >= this.#deadline;
  }

  async takeAll(): Promise<Map<NamedLock, AnyHold> | Busy> {
    const members = this.#members;
    while (this.#holds.length < members.length) {
      const busy = await (this.#takenSinceBusy < TAKEN_SINGLY ? this.#takeNext() : this.#tryBatch());
      if (busy) return busy;
    }
    return new Map(this.#holds.map((hold, index) => [members[index] as NamedLock, hold]));
  }

  async releaseFrom(index: number): Promise<void> {
    await Promise.all(this.#holds.splice(index).map((hold) => hold.finish()));
  }

  async #takeNext(): Promise<Busy | undefined> {
    const index = this.#holds.length;
    const lock = this.#members[index] as NamedLock;
    const previous = this.#members[index - 1];
    const isTied = previous !== undefined && rank(previous) === rank(lock);
    const outcome = await (isTied
      ? this.#probe(lock)
      : lock.take(this.#settingsFor(lock, false), this.#isScoped));
    if (isHold(outcome)) {
      this.#holds.push(outcome);
      this.#takenSinceBusy++;
    } else if (outcome && (!isTied || this.isOutOfTime)) return outcome;
    else await this.#restartTie(rank(lock));
    return undefined;
  }

  /** Releases the members of this rank, and picks one at random to wait for, so that rival groups fall out of step. */
  async #restartTie(tiedRank: string): Promise<void> {
    const start = this.#members.findIndex((lock) => rank(lock) === tiedRank);
    const end = this.#members.findLastIndex((lock) => rank(lock) === tiedRank) + 1;
    await this.releaseFrom(start);
    const picked = this.#members.splice(start + Math.floor(Math.random() * (end - start)), 1);
    this.#members.splice(start, 0, ...picked);
    this.#takenSinceBusy = 0;
    if (++this.#restarts <= QUICK_RESTARTS) return;
    await keepAlive.during(this.#runtime.clock.sleep(conflictPauseMs(this.#restarts - QUICK_RESTARTS)));
  }

  /** Tries the next members together, and keeps those before the first that is busy. */
  async #tryBatch(): Promise<undefined> {
    const start = this.#holds.length;
    const batch = this.#members.slice(start, start + this.#takenSinceBusy * BATCH_GROWTH);
    const results = await Promise.allSettled(batch.map((lock) => this.#probe(lock)));
    const outcomes = results.map((result) => (result.status === 'fulfilled' ? result.value : undefined));
    for (const outcome of outcomes) if (isHold(outcome)) this.#holds.push(outcome);
    for (const result of results) if (result.status === 'rejected') throw result.reason;
    const firstBusy = outcomes.findIndex((outcome) => !isHold(outcome));
    this.#takenSinceBusy = firstBusy < 0 ? this.#takenSinceBusy + batch.length : 0;
    if (firstBusy >= 0) await this.releaseFrom(start + firstBusy);
  }

  /** Makes one attempt. Returns `undefined` after a transient error, if there is time for another. */
  async #probe(lock: NamedLock): Promise<AnyHold | Busy | undefined> {
    try {
      return await lock.take(this.#settingsFor(lock, true), this.#isScoped);
    } catch (error) {
      if (!isTransient(error) || this.isOutOfTime) throw error;
      return undefined;
    }
  }

  #settingsFor(lock: NamedLock, isProbe: boolean): AcquireSettings {
    const { timeoutMs, permits } = this.#settings;
    return {
      ...this.#settings,
      // Zero would make it a try, which waits much longer on a silent server than a missed deadline allows.
      timeoutMs: timeoutMs && Math.max(1, this.#deadline - this.#runtime.clock.now()),
      permits: this.#hasSemaphore && !lock.isSemaphore ? 1 : permits,
      // It is counted from the grant of the whole group.
      maxHoldMs: Infinity,
      isProbe,
      earlier: this.#holds,
    };
  }
}

class GroupHold implements HeldGroup, Scope {
  readonly holds: AnyHold[];
  readonly distinct: readonly AnyHold[];
  readonly controller = new LazyAbortController();

  constructor(holds: AnyHold[]) {
    bindMethods<GroupHold>(this, ['isHeld', 'release']);
    this.holds = holds;
    this.distinct = [...new Set(holds)];
    for (const hold of holds) hold.controller.forwardTo(this.controller);
  }

  get signal(): AbortSignal {
    this.isHeld();
    return this.controller.signal;
  }

  isHeld(): boolean {
    return this.distinct.every((hold) => hold.isHeld());
  }

  async finish(): Promise<LockError | undefined> {
    const losses = await Promise.all(this.distinct.map((hold) => hold.finish()));
    return losses.find((loss) => loss !== undefined);
  }

  async release(): Promise<boolean> {
    return !(await this.finish());
  }

  /** A getter, for the same reason as `Hold`'s. */
  get [Symbol.asyncDispose](): () => Promise<void> {
    for (const hold of this.distinct) hold.root.markScoped();
    return async () => {
      const loss = await this.finish();
      if (loss) throw loss;
    };
  }
}

function isHold(outcome: AnyHold | Busy | undefined): outcome is AnyHold {
  return outcome !== undefined && !(outcome instanceof Busy);
}

/** Replaces each lock by the strongest of those that have its name, so that the name is taken once. */
function mergeDuplicates(locks: readonly NamedLock[]): NamedLock[] {
  const strongest = new Map<Runtime, Map<string, NamedLock>>();
  for (const lock of locks) {
    const byKey = strongest.get(lock.runtime) ?? new Map<string, NamedLock>();
    if (!byKey.get(lock.resource.key)?.covers(lock) && lock.covers(byKey.get(lock.resource.key) ?? lock))
      byKey.set(lock.resource.key, lock);
    strongest.set(lock.runtime, byKey);
  }
  return locks.map((lock) => {
    const merged = strongest.get(lock.runtime)?.get(lock.resource.key);
    if (merged?.covers(lock)) return merged;
    throw invalid(
      `all() was given ${showName(lock.resource.name)} twice, with modes or limits that one hold cannot serve`,
    );
  });
}

/** Part of the stored format, in effect: releases that ordered a group differently could deadlock. */
function rank({ runtime, resource }: NamedLock): string {
  return `${resource.key} ${runtime.backend}`;
}

function compare(a: string, b: string): number {
  return a < b ? -1 : Number(a > b);
}

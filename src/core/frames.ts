// Which holds the calling code runs under, by its async context. Re-entrancy and deadlock detection both read it.

import { AsyncLocalStorage } from 'node:async_hooks';
import type { NamedLock } from './lock.ts';
import type { AnyHold } from './nested-hold.ts';
import type { Runtime } from './runtime.ts';
import { Turns } from './turns.ts';
import type { Holding } from './types.ts';

/** One hold, for the length of the callback that works under it. */
export interface Frame {
  readonly hold: AnyHold;
  /** What the callback was given: the hold itself, or its group. */
  readonly given: Pick<Holding, 'signal'>;
  readonly isReentrant: boolean;
  /** The nested calls that have entered the hold, or are waiting to. */
  readonly turns: Turns;
  /** `returned` means that the callback has ended, and the hold is kept only for its nested calls. */
  state: 'running' | 'returned' | 'closed';
}

const NONE: readonly Frame[] = [];

/** Absent until a lock needs it: on Node 20, an `AsyncLocalStorage` in use slows every promise in the process. */
let storage: AsyncLocalStorage<readonly Frame[]> | undefined;

export function enableFrames(): void {
  storage ??= new AsyncLocalStorage();
}

/** For the simulation, in which no run may depend on an earlier one. */
export function disableFrames(): void {
  storage?.disable();
  storage = undefined;
}

export function areFramesEnabled(): boolean {
  return storage !== undefined;
}

/** Outermost first. Work that has outlived a callback still finds its frame here, closed. */
export function currentFrames(): readonly Frame[] {
  return storage?.getStore() ?? NONE;
}

/** Whether the caller is known to work under a hold of this runtime. */
export function isCallerHolding(runtime: Runtime): boolean {
  return (
    storage !== undefined &&
    currentFrames().some(({ hold, state }) => state !== 'closed' && hold.belongsTo(runtime))
  );
}

/** Calls `fn` under `holds`, one for each of `locks`, and returns once the nested calls that entered them have ended. */
export async function callInFrames<H extends Frame['given'], T>(
  locks: readonly NamedLock[],
  holds: readonly AnyHold[],
  given: H,
  fn: (held: H) => T,
): Promise<Awaited<T>> {
  // A standalone lock's callback may be started from any caller's context, so it inherits no frames.
  if (locks.some(({ defaults }) => defaults.isStandalone))
    return await (storage?.getStore() ? storage.run(NONE, fn, given) : fn(given));

  const frames = locks.flatMap(({ defaults, runtime }, index): Frame[] => {
    const hold = holds[index] as AnyHold;
    const isReentrant = defaults.reentrant === true || hold.enclosing !== undefined;
    if (!isReentrant && !runtime.deadlocks) return [];
    return [{ hold, given, isReentrant, turns: new Turns(), state: 'running' }];
  });
  if (!storage || frames.length === 0) return await fn(given);

  // Closed frames are dropped, or a callback that starts its own successor would build an endless list.
  const enclosing = currentFrames().filter(({ state }) => state !== 'closed');
  try {
    return await storage.run([...enclosing, ...frames], fn, given);
  } finally {
    for (const frame of frames) frame.state = 'returned';
    // They close together: a nested group that has entered one of them must be able to enter the rest.
    const findBusy = (): Frame | undefined => frames.find(({ turns }) => !turns.isIdle);
    for (let busy = findBusy(); busy; busy = findBusy()) await busy.turns.idle();
    for (const frame of frames) frame.state = 'closed';
  }
}

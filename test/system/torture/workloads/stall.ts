import type { Held, Locks } from '../../../../src/index.ts';
import type { Operation } from './caller.ts';
import type { World } from './world.ts';

const SLICE_MS = 20;

/** When each worker's last stall ended. `Infinity` while one is under way. */
const lastStalls = new WeakMap<Locks, number>();

/** Two stalls in a row would add up to one that is over the limit, and leave no time for other work. */
export const isStallDue = ({ locks, leaseMs, now }: World): boolean =>
  now() > (lastStalls.get(locks) ?? -Infinity) + 4 * leaseMs;

/** Blocks the event loop under a mutex for longer than a lease: usually within `maxStall`, and sometimes far beyond. */
export const stall: Operation = async (caller) => {
  const { locks, random, leaseMs, worker, options, block, record, now } = caller.world;
  const { name } = caller;
  const maxStallMs = options.maxStall;
  const work = async (held: Held) => {
    const check = caller.watch(held);
    const stallMs = random.chance(0.2) ? maxStallMs + 1.5 * leaseMs : random.between(1.1, 1.4) * leaseMs;
    const hasLease = held.expires !== undefined;
    const from = now();
    // A lease that is nearly over already, as after a fault, would leave the renewal thread no time.
    await held.renew();
    let lagMs = now() - from;
    for (let last = now(); last < from + stallMs; last = now()) {
      block(SLICE_MS);
      check();
      lagMs = Math.max(lagMs, now() - last - SLICE_MS);
    }
    const wasKept = check();
    record({ type: 'stall', worker, name, from, to: now(), maxStallMs, lagMs, hasLease, wasKept });
    await caller.increment(held, check);
  };
  lastStalls.set(locks, Infinity);
  try {
    return await caller.tryRun(locks.mutex(name), work, { timeout: Infinity, signal: undefined });
  } finally {
    lastStalls.set(locks, now());
  }
};

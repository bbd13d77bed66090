import type { Locks } from '../../../../src/index.ts';
import type { Operation } from './caller.ts';

const SLICE_MS = 20;

/** When each worker's last stall ended. Two in a row would add up to one that is over the limit. */
const lastStalls = new WeakMap<Locks, number>();

/** Blocks the event loop under a mutex for longer than a lease: usually within `maxStall`, and sometimes far beyond. */
export const stall: Operation = (caller) => {
  const { locks, random, leaseMs, worker, options, block, record, now } = caller.world;
  const maxStallMs = options.maxStall;
  return caller.tryRun(locks.mutex(caller.name), async (held) => {
    const check = caller.watch(held);
    if (now() > (lastStalls.get(locks) ?? -Infinity) + 4 * leaseMs) {
      lastStalls.set(locks, now());
      const stallMs = random.chance(0.2) ? maxStallMs + 1.5 * leaseMs : random.between(1.1, 1.4) * leaseMs;
      const from = now();
      // A lease that is nearly over already, as after a fault, leaves the renewal thread no time.
      await held.renew();
      let lagMs = now() - from;
      for (let last = now(); last < from + stallMs; last = now()) {
        block(SLICE_MS);
        check();
        lagMs = Math.max(lagMs, now() - last - SLICE_MS);
      }
      const wasKept = check();
      record({ type: 'stall', worker, name: caller.name, from, to: now(), maxStallMs, lagMs, wasKept });
      lastStalls.set(locks, now());
    }
    await caller.increment(held, check);
  });
};

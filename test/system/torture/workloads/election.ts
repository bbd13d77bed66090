import type { Held } from '../../../../src/index.ts';
import type { Operation } from './caller.ts';

/** Campaigns until one term has lasted to its end. A leader holds the mutex of that name, and writes with its token. */
export const election: Operation = async (caller) => {
  const { locks, random, leaseMs } = caller.world;
  const signal = random.chance(0.5) ? caller.abortAfter(random.between(0, 2) * leaseMs) : undefined;
  let hasServed = false;
  const serve = async (term: Held) => {
    hasServed = false;
    const check = caller.watch(term);
    await caller.increment(term, check);
    hasServed = check();
  };
  await locks.election(caller.name).lead(serve, { signal });
  if (hasServed) return true;
  signal?.throwIfAborted();
  caller.reportWrong('lead() resolved although no term had lasted to its end');
  return false;
};

import type { Held } from '../../../../src/index.ts';
import { type Operation, outcomeOf } from './caller.ts';

/** Campaigns until one term has lasted to its end. A leader holds the mutex of that name, and writes with its token. */
export const election: Operation = async (caller) => {
  const { locks, random, leaseMs, isRelease1 } = caller.world;
  const signal = random.chance(0.5) ? caller.abortAfter(random.between(0, 2) * leaseMs) : undefined;
  let hasServed = false;
  const serve = async (term: Held) => {
    hasServed = false;
    const check = caller.watch(term);
    await caller.increment(term, check);
    hasServed = check();
  };
  try {
    await locks.election(caller.name).lead(serve, { signal });
  } catch (error) {
    // Release 1 rejects if the term is lost after the signal has aborted.
    if (error?.transient || (outcomeOf(error) === 'LOST' && !isRelease1))
      caller.reportWrong(`lead() gave up after a loss or an outage: ${error.message}`);
    throw error;
  }
  if (hasServed) return true;
  signal?.throwIfAborted();
  caller.reportWrong('lead() resolved although no term had lasted to its end');
  return false;
};

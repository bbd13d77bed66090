import { affects, overlap } from './intervals.ts';
import type { Rule } from './verdict.ts';

/** `maxStall`: a holder whose event loop is blocked for less than that keeps its lock, unless something else fails. */
export const checkStalls: Rule = ({ stalls, faults }, verdict, leaseMs) => {
  for (const { worker, name, from, to, maxStallMs, lagMs, wasKept } of stalls) {
    if (wasKept || to - from > maxStallMs) continue;
    // The renewal thread needs a processor too.
    if (lagMs > leaseMs / 20) continue;
    // It reconnects for a while after a fault.
    const interval = { from: from - 2 * leaseMs, to };
    const isDisturbed = faults.some(
      (fault) => affects(fault, worker, interval) || (fault.isShared && overlap(fault, { from, to })),
    );
    if (isDisturbed) continue;
    const message = `${worker} lost ${name} in a stall of ${Math.round(to - from)} ms, with maxStall ${maxStallMs} ms`;
    verdict.fail('stall', to, message);
  }
};

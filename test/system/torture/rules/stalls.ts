import type { Fault, Stall } from '../history.ts';
import { affects, overlap } from './intervals.ts';
import type { Rule } from './verdict.ts';

/** `maxStall`: a holder whose event loop is blocked keeps its lock for that long, and its lease for one lease more. */
export const checkStalls: Rule = ({ stalls, faults }, verdict, leaseMs) => {
  for (const stall of stalls) {
    const { worker, name, from, to, maxStallMs, hasLease, wasKept } = stall;
    const mustKeep = to - from <= maxStallMs || !hasLease;
    // The thread measures a stall by a heartbeat, which beats ten times in `maxStall`.
    const mustLose = to - from > 1.2 * maxStallMs + leaseMs && hasLease;
    if (!(wasKept ? mustLose : mustKeep) || isDisturbed(stall, faults, leaseMs)) continue;
    const message = `${worker} ${wasKept ? 'kept' : 'lost'} ${name} in a stall of ${Math.round(to - from)} ms, with maxStall ${maxStallMs} ms`;
    verdict.fail('stall', to, message, { name });
  }
};

/** The renewal thread needs a processor and a connection. After a fault, it takes a while to connect again. */
function isDisturbed(stall: Stall, faults: Fault[], leaseMs: number): boolean {
  const recently = { from: stall.from - 2 * leaseMs, to: stall.to };
  const isInTheWay = (fault: Fault) =>
    affects(fault, stall.worker, recently) || (fault.isShared && overlap(fault, stall));
  return (
    stall.lagMs > leaseMs / 20 || faults.some((fault) => fault.kind !== 'clock moved' && isInTheWay(fault))
  );
}

import type { Fault, Stall } from '../history.ts';
import { affects, overlap } from './intervals.ts';
import type { Rule } from './verdict.ts';

/** So many stalls cannot all have been unlucky. */
const ENOUGH_STALLS = 8;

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
  // Where servers crash often, few stalls are far from every fault. Still, some of the others must keep their lock.
  const isInOutage = (stall: Stall) => faults.some((fault) => !fault.worker && overlap(fault, stall));
  const fair = stalls.filter(
    (stall) => stall.to - stall.from <= stall.maxStallMs && stall.lagMs < leaseMs / 5 && !isInOutage(stall),
  );
  if (fair.length >= ENOUGH_STALLS && !fair.some(({ wasKept }) => wasKept))
    verdict.fail('stall', fair.at(-1).to, `all ${fair.length} stalls within maxStall lost their lock`);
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

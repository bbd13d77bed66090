import type { Violation } from './checker.ts';
import type { Fault } from './history.ts';

/**
 * Whether this is two tokens out of order only because two primaries granted the name at once, in a failover that is
 * allowed to. The exclusion rule bounds that overlap. Holds that follow each other still need rising tokens.
 */
export function isSplitBrain({ rule, holds: [first, second] }: Violation, faults: Fault[]): boolean {
  if (rule !== 'fencing' || first === second || first.to <= second.from) return false;
  const requestedAt = Math.min(first.requestedAt, second.requestedAt);
  return faults.some(
    ({ kind, endsHolds, from, to }) =>
      kind.endsWith('failover') && endsHolds && from <= first.to && requestedAt <= to,
  );
}

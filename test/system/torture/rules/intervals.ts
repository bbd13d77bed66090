import type { Fault, Interval } from '../history.ts';

export const overlap = (a: Interval, b: Interval): boolean => a.from <= b.to && b.from <= a.to;

/** Whether the fault hit this worker, or the server, at some moment of the interval. */
export const affects = (fault: Fault, worker: string, interval: Interval): boolean =>
  (fault.worker ?? worker) === worker && overlap(fault, interval);

/** Groups intervals by a key, and sorts each group by its start. */
export function groupInOrder<T extends Interval>(intervals: Iterable<T>, keyOf: (each: T) => string): T[][] {
  const groups = new Map<string, T[]>();
  for (const interval of intervals) {
    const key = keyOf(interval);
    if (groups.has(key)) groups.get(key).push(interval);
    else groups.set(key, [interval]);
  }
  return [...groups.values()].map((group) => group.sort((a, b) => a.from - b.from || a.to - b.to));
}

import type { Wait } from '../../core/wait.ts';

export const SLICE_MS = 5000;

/**
 * How long to block next. A waiter whose slice ends goes to the back of the server's queue. So slices end together
 * by the wall clock, the longest waiter's a moment before the rest, and the queue forms again in its old order.
 */
export function nextSliceMs(sliceMs: number, waitedMs: number, wallMs: number): number {
  if (sliceMs === Infinity) return sliceMs;
  const leastMs = sliceMs / 2;
  const boundaryMs = leastMs + sliceMs - ((wallMs + leastMs) % sliceMs);
  const seniority = Math.log1p((waitedMs + boundaryMs) / 1000);
  return boundaryMs - Math.min(seniority / 40, 0.25) * sliceMs;
}

/** `sliceMs`, or what is left of the wait, in whole milliseconds and at least one. */
export function within(wait: Wait, sliceMs: number): number {
  return Math.max(1, Math.ceil(Math.min(sliceMs, wait.remainingMs)));
}

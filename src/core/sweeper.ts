import type { Context } from './contracts.ts';
import type { Store } from './store.ts';

const SHORTEST_INTERVAL_MS = 1000;
const LONGEST_INTERVAL_MS = 60_000;

/**
 * Gives a function to call whenever the store is used, with the lifetime of the record in hand. The first call
 * starts a sweep, and so does one about a lifetime later. So the living tidy up after the dead, and an idle
 * process sends nothing.
 */
export function sweeper(
  store: Store,
  host: Pick<Context, 'clock' | 'background'>,
): (lifetimeMs: number) => void {
  let sweptAt = -Infinity;
  return (lifetimeMs) => {
    if (!store.sweep) return;
    const now = host.clock.now();
    if (now - sweptAt < Math.min(Math.max(lifetimeMs, SHORTEST_INTERVAL_MS), LONGEST_INTERVAL_MS)) return;
    sweptAt = now;
    host.background(store.sweep());
  };
}

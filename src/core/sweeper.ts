import type { Context } from './contracts.ts';
import type { Store } from './store.ts';

const SHORTEST_INTERVAL_MS = 1000;
const LONGEST_INTERVAL_MS = 60_000;

/**
 * Returns a function to call after each write, with the lifetime of the record. The first call starts a sweep,
 * and so does one about a lifetime later. So busy processes delete what crashed ones left, and an idle process
 * sends nothing. A sweep goes on while the store has more to delete, so it keeps up with any rate of writes.
 */
export function sweeper(
  store: Store,
  host: Pick<Context, 'clock' | 'background'>,
): (lifetimeMs: number) => void {
  let sweptAt = -Infinity;
  let isSweeping = false;

  async function sweep(): Promise<void> {
    isSweeping = true;
    try {
      // `close()` waits for the first step only. It ends the others by closing the store.
      const first = Promise.resolve<unknown>(store.sweep?.());
      host.background(first);
      let hasMore = await first;
      while (hasMore) hasMore = await store.sweep?.();
    } catch {
      // The next sweep deletes what this one has left.
    } finally {
      isSweeping = false;
    }
  }

  return (lifetimeMs) => {
    if (!store.sweep || isSweeping) return;
    const now = host.clock.now();
    if (now - sweptAt < Math.min(Math.max(lifetimeMs, SHORTEST_INTERVAL_MS), LONGEST_INTERVAL_MS)) return;
    sweptAt = now;
    void sweep();
  };
}

import { setTimeout as sleep } from 'node:timers/promises';
import type { Held } from '../../src/index.ts';
import { together } from './caller.ts';
import { liveHeap } from './heap.ts';
import type { Acquire } from './libraries.ts';

const expiryOf = (held: Held) => held.expires?.getTime() ?? 0;

/** Holds many of holdfast's locks at once. */
export function hoarderTasks(acquire: Acquire<Held>, name: string) {
  const holds: Held[] = [];

  return {
    liveHeap,

    async hoard({ count, callers }: { count: number; callers: number }): Promise<void> {
      let next = 0;
      await together(callers, async () => {
        while (next < count) holds.push(await acquire(`${name}-held-${next++}`));
      });
    },

    /** Waits until every hold has been renewed or lost. Returns the reason for each loss. */
    async awaitRenewals(): Promise<string[]> {
      const expiries = holds.map(expiryOf);
      const isPending = (held: Held, index: number) =>
        held.isHeld() && expiryOf(held) < expiries[index] + 1000;
      // A session lock without a lease has no renewal to wait for, so its connection is asked.
      if (!holds[0].expires) await Promise.allSettled(holds.map((held) => held.renew()));
      else while (holds.some(isPending)) await sleep(250);
      return holds.filter((held) => !held.isHeld()).map((held) => held.signal.reason.message);
    },

    /** Asks for `count` pairs at once, beside an idle lock with a short lease. */
    async burst({ count, idleLeaseMs, collects }: { count: number; idleLeaseMs: number; collects: boolean }) {
      const emptyBytes = liveHeap();
      const idle = await acquire(`${name}-idle`, { lease: idleLeaseMs });
      const startedAt = performance.now();
      const pairs = together(count, async (index) => (await acquire(`${name}-burst-${index}`)).release());
      const bytesEach = ((collects ? liveHeap() : process.memoryUsage().heapUsed) - emptyBytes) / count;
      await sleep(0);
      const askingMs = performance.now() - startedAt;
      await pairs;
      const rate = (count * 1000) / (performance.now() - startedAt);
      return { rate, askingMs, bytesEach, isIdleKept: await idle.release() };
    },

    /** Follows every hold's expiry, which moves on at each renewal. */
    async watchRenewals({ forMs }: { forMs: number }) {
      const expiries = holds.map(expiryOf);
      let renewals = 0;
      let leastLeftMs = Infinity;
      for (const endsAt = performance.now() + forMs; performance.now() < endsAt; ) {
        await sleep(forMs / 40);
        for (const [index, held] of holds.entries()) {
          const expiry = expiryOf(held);
          // The wall clock's rounding moves an expiry a little too.
          if (expiry - expiries[index] > forMs / 4) renewals++;
          // The expiry last seen, so that a renewal never looks earlier than it was.
          leastLeftMs = Math.min(leastLeftMs, expiries[index] - Date.now());
          expiries[index] = expiry;
        }
      }
      return { renewals, leastLeftMs, lost: holds.filter((held) => !held.isHeld()).length };
    },
  };
}

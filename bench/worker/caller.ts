import { setTimeout as sleep } from 'node:timers/promises';
import { now, type Span } from '../holds.ts';
import type { Acquire, Hold } from './libraries.ts';

export const together = <T>(count: number, task: (index: number) => Promise<T>): Promise<T[]> =>
  Promise.all(Array.from({ length: count }, (_, index) => task(index)));

/** What any library can be asked to do. `name` is the one that a team's processes contend for. */
export function callerTasks(acquire: Acquire, name: string) {
  let kept: { hold: Hold; askedAt: number; grantedAt: number };
  let cycles = 0;
  let waiters: Promise<Span[]>;

  async function takeTurn(work?: () => unknown): Promise<Span> {
    const askedAt = now();
    const hold = await acquire(name);
    const grantedAt = now();
    if (work) await work();
    const releasedAt = now();
    await hold.release();
    return { askedAt, grantedAt, releasedAt };
  }

  return {
    /** Each caller acquires and releases a name of its own. Returns the pairs a second. */
    async cycle({ callers, forMs }: { callers: number; forMs: number }): Promise<number> {
      // The floor records its requests when it first meets a name, which must not be timed.
      const prefix = `${name}-${cycles++}`;
      await (await acquire(`${prefix}-0`)).release();
      const names = Array.from({ length: callers }, (_, index) => `${prefix}-${index}`);
      const replay = callers > 1 && (await acquire.replay?.(names));
      const startedAt = performance.now();
      let pairs = 0;
      if (replay) {
        for (; performance.now() < startedAt + forMs; pairs += callers)
          await replay.acquire().then(replay.release);
      } else {
        await together(callers, async (index) => {
          const own = names[index];
          for (; performance.now() < startedAt + forMs; pairs++) await (await acquire(own)).release();
        });
      }
      return (pairs * 1000) / (performance.now() - startedAt);
    },

    /** Callers take turns until `endsAt`. Those still waiting then let go as soon as they are granted. */
    async contend({ callers, holdMs, endsAt }: { callers: number; holdMs: number; endsAt: number }) {
      const spans: Span[] = [];
      const work = () => holdMs > 0 && now() < endsAt && sleep(holdMs);
      await together(callers, async () => {
        // Callers that start in step would poll in step.
        await sleep(Math.random() * 10);
        while (now() < endsAt) spans.push(await takeTurn(work));
      });
      return spans;
    },

    async take(): Promise<void> {
      const askedAt = now();
      kept = { hold: await acquire(name), askedAt, grantedAt: now() };
    },

    async release({ afterMs = 0 } = {}): Promise<Span> {
      await sleep(afterMs);
      const { hold, ...times } = kept;
      const releasedAt = now();
      await hold.release();
      return { ...times, releasedAt };
    },

    /** Starts waiters that each take one turn. */
    enqueue(count: number): void {
      waiters = together(count, () => takeTurn());
    },

    drain: (): Promise<Span[]> => waiters,
  };
}

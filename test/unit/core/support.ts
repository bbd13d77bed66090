import { randomUUID } from 'node:crypto';
import type { TestContext } from 'node:test';
import { memory } from '../../../src/backends/memory/index.ts';
import type { Backend } from '../../../src/core/contracts.ts';
import { createLocks, type Locks, type Options } from '../../../src/index.ts';

export const ROUND_TRIP_MS = 20;

/** A `memory` server. Its clients' acquisitions each take a round trip, and are counted. */
export function distantServer(t: TestContext) {
  const backend = memory({ name: randomUUID() });
  const server = {
    attempts: 0,
    waiting: 0,
    /** The delay before the server sees a client's nth attempt. */
    delayMs: (_attempt: number) => ROUND_TRIP_MS,
    connect(options?: Options): Locks {
      const open: Backend['open'] = (context) => {
        const engine = backend.open(context);
        const acquire = engine.acquire.bind(engine);
        engine.acquire = async (claim, wait) => {
          await context.clock.sleep(server.delayMs(server.attempts++));
          server.waiting++;
          return acquire(claim, wait).finally(() => server.waiting--);
        };
        return engine;
      };
      const locks = createLocks({ ...backend, open }, options);
      t.after(() => void locks.close({ grace: 0 }));
      return locks;
    },
  };
  return server;
}

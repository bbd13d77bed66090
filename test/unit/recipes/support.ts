import { randomUUID } from 'node:crypto';
import type { TestContext } from 'node:test';
import { setImmediate } from 'node:timers/promises';
import { memory } from '../../../src/backends/memory/index.ts';
import type { Backend } from '../../../src/core/contracts.ts';
import type { Store } from '../../../src/core/store.ts';
import { createLocks, type Locks } from '../../../src/index.ts';
import '../../support/seeded.ts';

/** Two clients of one `memory` back end, and the store of each, whose methods a test may replace. */
export function pair(t: TestContext): { a: Locks; b: Locks; store: Store; storeOfB: Store } {
  const backend = memory({ name: randomUUID() });
  const stores: Store[] = [];
  const spied: Backend = {
    ...backend,
    open(context) {
      const engine = backend.open(context);
      stores.push(engine.store as Store);
      return engine;
    },
  };
  const [a, b] = [createLocks(spied), createLocks(spied)];
  t.after(() => void Promise.all([a, b].map((locks) => locks.close({ grace: 0 }))));
  return { a, b, store: stores[0] as Store, storeOfB: stores[1] as Store };
}

/** Lets everything that needs no timer run to its end. */
export const settle = (): Promise<void> => setImmediate();

/** Fakes time from zero, and gives a function that moves it on in steps, with promises settled in between. */
export function fakeTime(t: TestContext): (ms: number, stepMs?: number) => Promise<void> {
  t.mock.timers.enable({ apis: ['setTimeout', 'Date'], now: 0 });
  return async (ms, stepMs = ms) => {
    await settle();
    for (let leftMs = ms; leftMs > 0; leftMs -= stepMs) {
      t.mock.timers.tick(Math.min(stepMs, leftMs));
      await settle();
    }
  };
}

export function deferred<T = void>(): { promise: Promise<T>; resolve(value: T): void } {
  let resolve = (_: T): void => {};
  const promise = new Promise<T>((settle) => {
    resolve = settle;
  });
  return { promise, resolve };
}

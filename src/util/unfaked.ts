// Time and ticks that a user's test has not faked: a real lock must be renewed, and judged, in real time.

import { runInThisContext } from 'node:vm';

/** Jest runs modules in a context of its own, and fakes only that context's globals. These are the main context's. */
const main: typeof globalThis = runInThisContext('globalThis');

export const mainProcess = main.process;

// Captured at load, for the test runners that fake the main context's later.
export const { hrtime, nextTick } = mainProcess;

/** The wall clock, in epoch milliseconds. */
export function wallMs(): number {
  return main.Date.now();
}

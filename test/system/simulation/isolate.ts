import crypto from 'node:crypto';
import { syncBuiltinESMExports } from 'node:module';
import { disableFrames } from '../../../src/core/frames.ts';
import { ignore } from '../../../src/util/errors.ts';
import { keepAlive } from '../../../src/util/keep-alive.ts';

/** Stands in for everything that differs from one run of a process to the next. */
export interface Environment {
  /** For `Math.random`. */
  random(): number;
  /** For `Date.now`. */
  wallMs(): number;
  /** A 32-bit number, which is repeated to fill a random id. */
  newId(): number;
}

let current: Environment | undefined;

// Replaced once, since updating the modules' named exports is slow.
const real = { randomBytes: crypto.randomBytes, randomUUID: crypto.randomUUID };
const bytes = (size: number) => Buffer.alloc(size, hex(current.newId()), 'hex');
const uuid = (digits: string) => `${digits}-0000-4000-8000-0000${digits}`;
Object.assign(crypto, {
  randomBytes: (size, ...rest) => (current ? bytes(size) : real.randomBytes(size, ...rest)),
  randomUUID: (options) => (current ? uuid(hex(current.newId())) : real.randomUUID(options)),
});
syncBuiltinESMExports();

/** Runs the library so that what it does depends on `environment` alone. One run at a time. */
export async function isolate<T>(environment: Environment, run: () => Promise<T>): Promise<T> {
  const [{ random }, { now }, { hold, release }] = [Math, Date, keepAlive];
  current = environment;
  Math.random = environment.random;
  Date.now = environment.wallMs;
  // A simulated process that never ends must not keep the real one alive.
  keepAlive.hold = keepAlive.release = ignore;
  try {
    return await run();
  } finally {
    current = undefined;
    Math.random = random;
    Date.now = now;
    Object.assign(keepAlive, { hold, release });
    disableFrames();
  }
}

export function hex(id: number): string {
  return id.toString(16).padStart(8, '0');
}

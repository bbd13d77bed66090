import { connect, type Held, LockError } from 'holdfast';

// Unlike a plain annotation, this refuses a type that has decayed to `any`.
type Exactly<Actual, Expected> = 0 extends 1 & Actual ? never : Actual extends Expected ? true : never;

const locks = await connect('memory:');
const token = await locks.mutex('job').run((held: Held) => held.fence(), { timeout: '5s' });
export const tokenIsNumber: Exactly<typeof token, number> = true;

const held = await locks.semaphore('slots', { limit: 3 }).acquire();
export const abortedIsBoolean: Exactly<typeof held.signal.aborted, boolean> = true;
await held[Symbol.asyncDispose]();

export const isTimeout = (error: unknown) => error instanceof LockError && error.code === 'TIMEOUT';

import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { LockError, type LockErrorCode } from '../../core/errors.ts';
import type { AcquireOptions, Holding, Lock, TryRunOptions } from '../../core/types.ts';
import { keepAlive } from '../../util/keep-alive.ts';

export { sleep };

/**
 * Long enough for a loaded machine, and shorter than the default lease, so an expiry cannot pass for a
 * release.
 */
export const PATIENCE_MS = 18_000;

/** A pause before asserting that something has not happened. Never use it to wait for something that must. */
export function aMoment(): Promise<void> {
  return sleep(200);
}

/** Asserts that `call` throws or rejects with this code, and returns the error. */
export async function fails(
  code: LockErrorCode,
  call: Promise<unknown> | (() => unknown),
): Promise<LockError> {
  try {
    await (typeof call === 'function' ? call() : call);
  } catch (error) {
    if (error instanceof LockError && error.code === code) return error;
    throw new Error(`expected ${code}, but got ${error}`, { cause: error });
  }
  assert.fail(`expected ${code}, but the call succeeded`);
}

/** Asserts that `call` rejects with this very value. */
export function rejectsWith(reason: unknown, call: Promise<unknown>): Promise<void> {
  return assert.rejects(call, (error) => error === reason);
}

/** Waits for the signal, and then throws its reason. An idle hold would not keep the process alive for that. */
export async function aborted(signal: AbortSignal): Promise<never> {
  if (!signal.aborted)
    await keepAlive.during(new Promise((resolve) => signal.addEventListener('abort', resolve)));
  throw signal.reason;
}

export async function until(what: string, probe: () => unknown): Promise<void> {
  const deadline = performance.now() + PATIENCE_MS;
  for (let pauseMs = 10; !(await probe()); pauseMs = Math.min(pauseMs * 2, 200)) {
    assert.ok(performance.now() < deadline, `gave up waiting until ${what}`);
    await sleep(pauseMs);
  }
}

/** Tries the lock, and releases it at once. */
export async function canTake(lock: Lock<Holding>, options?: TryRunOptions): Promise<boolean> {
  return (await lock.tryRun(() => {}, options)).ran;
}

export async function isFree(lock: Lock<Holding>, options?: TryRunOptions): Promise<void> {
  assert.ok(await canTake(lock, options), 'the lock is busy, and should be free');
}

export async function isBusy(lock: Lock<Holding>, options?: AcquireOptions): Promise<void> {
  assert.ok(!(await canTake(lock, options)), 'the lock is free, and should be busy');
}

/** Asserts that the lock can be had before a default lease would have run out. */
export function comesFree(lock: Lock<Holding>, options?: AcquireOptions): Promise<void> {
  return lock.run(() => {}, { timeout: PATIENCE_MS, ...options });
}

/** A call that has been started, and may be left to fail. */
export interface Pending<T> {
  readonly result: Promise<T>;
  readonly settled: boolean;
}

export function pending<T>(result: Promise<T>): Pending<T> {
  const call = { result, settled: false };
  const settle = (): void => {
    call.settled = true;
  };
  result.then(settle, settle);
  return call;
}

export async function staysPending(call: Pending<unknown>): Promise<void> {
  await aMoment();
  if (!call.settled) return;
  await call.result;
  assert.fail('the call succeeded, and should still be waiting');
}

/** Runs `count` tasks at once. */
export function times<T>(count: number, task: (index: number) => T): Promise<Awaited<T>[]> {
  return Promise.all(Array.from({ length: count }, (_, index) => task(index)));
}

export async function collect<T>(items: AsyncIterable<T>): Promise<T[]> {
  const all: T[] = [];
  for await (const item of items) all.push(item);
  return all;
}

/** Measures how many callers are in a critical section at once. */
export class Room {
  peak = 0;
  #inside = 0;

  async visit(stay: () => unknown = () => sleep(1), weight = 1): Promise<void> {
    this.#inside += weight;
    this.peak = Math.max(this.peak, this.#inside);
    await stay();
    this.#inside -= weight;
  }
}

// Finds a lock by the key that `list` printed, or where the user did not think to look.

import type { Backend } from '../core/contracts.ts';
import { LockError } from '../core/errors.ts';
import type { Name } from '../core/names.ts';
import type { ListedLock, LockState } from '../core/types.ts';
import type { Locks } from '../locks.ts';
import { Clock } from '../util/clock.ts';
import { ignore } from '../util/errors.ts';
import { usage } from './exit.ts';

/** A hint needs a listing of every lock, which is abandoned after this long. */
const HINT_MS = 3000;

export const KEY_FLAG = {
  key: { value: 'KEY', help: 'use a key from holdfast list instead of NAME' },
} as const;

export function nameOrKey(name: string | undefined, key: string | undefined): string {
  if (name !== undefined && key !== undefined) throw usage('give a NAME or --key, not both');
  const given = name ?? key;
  if (given === undefined) throw usage('NAME is missing; give a name, or --key and a key');
  return given;
}

/** Reads a key as the server's own: a number or a pair where the server has those, and otherwise text. */
export function nativeName({ name }: Backend, key: string): Name {
  const [, first, second] = /^(?:ORA\$)?(-?\d+)(?:, ?(-?\d+))?$/.exec(key) ?? [];
  if (first === undefined || !/^(postgres|oracle)/.test(name)) return { native: key };
  return { native: second === undefined ? BigInt(first) : [Number(first), Number(second)] };
}

/** Nobody holds a native key on a back end that has none. */
export function inspectNative(locks: Locks, backend: Backend, key: string): Promise<LockState> {
  return locks
    .inspect(nativeName(backend, key))
    .catch((error) => unlessUnsupported(error) ?? { holders: [] });
}

export async function findByKey(locks: Locks, key: string): Promise<ListedLock | undefined> {
  try {
    for await (const lock of locks.list({ allNamespaces: true })) if (lock.key === key) return lock;
    return undefined;
  } catch (error) {
    return unlessUnsupported(error);
  }
}

/** The matching locks of any namespace that are found promptly. It is for hints, so it never fails. */
export async function findQuickly(
  locks: Locks,
  matches: (lock: ListedLock) => boolean,
): Promise<ListedLock[]> {
  const found: ListedLock[] = [];
  const search = async (): Promise<void> => {
    for await (const lock of locks.list({ allNamespaces: true })) if (matches(lock)) found.push(lock);
  };
  await new Clock().within(HINT_MS, search().catch(ignore), ignore);
  return found;
}

function unlessUnsupported(error: unknown): undefined {
  if (!(error instanceof LockError && error.code === 'UNSUPPORTED')) throw error;
}

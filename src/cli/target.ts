import { backendByUrl } from '../connect.ts';
import type { Backend } from '../core/contracts.ts';
import type { Options } from '../core/types.ts';
import { Locks } from '../locks.ts';
import type { Values } from './command.ts';
import { usage } from './exit.ts';
import { say } from './output.ts';
import { refuseStrayCharacter } from './values.ts';

export const URL_FLAG = {
  url: { value: 'URL', help: 'the back end (default: $HOLDFAST_URL, else file:)' },
} as const;

export const TARGET_FLAGS = {
  ...URL_FLAG,
  namespace: { value: 'TEXT', help: 'keeps names apart (default: $HOLDFAST_NAMESPACE)' },
} as const;

export const JSON_FLAG = { json: { help: 'print JSON' } } as const;

export const MEMORY_WARNING =
  'memory: keeps locks inside one process, so no other command sees them; use file: or a server';

export type Target = Values<typeof TARGET_FLAGS>;

export function urlOf({ url }: Target): string | undefined {
  const given = url ?? process.env.HOLDFAST_URL;
  if (given?.trim() !== '') return given;
  const source = url === undefined ? 'HOLDFAST_URL' : '--url';
  throw usage(`${source} is empty; give a URL, or file: for locks on this machine only`);
}

export async function backendOf(target: Target): Promise<Backend> {
  const url = urlOf(target);
  if (url === undefined) void say('no --url or HOLDFAST_URL, so using file:, which covers this machine only');
  const backend = await backendByUrl(url ?? 'file:');
  if (backend.name === 'memory') void say(MEMORY_WARNING);
  return backend;
}

export function namespaceOf({ namespace }: Target): string {
  const given = namespace ?? process.env.HOLDFAST_NAMESPACE ?? '';
  refuseStrayCharacter(given, namespace === undefined ? 'HOLDFAST_NAMESPACE' : '--namespace');
  return given;
}

/** Does not connect, so that a mistake in the arguments is found even while the server is down. */
export function locksOn(backend: Backend, target: Target, options?: Options): Locks {
  return new Locks(backend, { namespace: namespaceOf(target), ...options });
}

/** Connects, calls `use` and disconnects. */
export async function withLocks<T>(target: Target, use: (locks: Locks) => Promise<T>): Promise<T> {
  const locks = locksOn(await backendOf(target), target);
  await locks.ready();
  try {
    return await use(locks);
  } finally {
    await locks.close();
  }
}

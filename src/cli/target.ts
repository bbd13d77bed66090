import { backendByUrl } from '../connect.ts';
import type { Backend } from '../core/contracts.ts';
import type { Options } from '../core/types.ts';
import { Locks } from '../locks.ts';
import { quote } from '../util/text.ts';
import type { Values } from './command.ts';
import { usage } from './exit.ts';
import { warn } from './log.ts';
import { loadDotenv, readUrlFile, withPasswordVariable } from './secrets.ts';
import { notBoth, refuseStrayCharacter } from './values.ts';

export const URL_FLAG = {
  url: { value: 'URL', help: 'the back end (default: $HOLDFAST_URL, else file:)' },
  'url-file': { value: 'PATH', help: 'read the URL from this file' },
  'url-env': { value: 'VARIABLE', help: 'read the URL from this variable' },
  dotenv: { value: 'FILE', help: 'read connection variables from this .env file' },
} as const;

export const TARGET_FLAGS = {
  ...URL_FLAG,
  namespace: { value: 'TEXT', help: 'scope for names (default: $HOLDFAST_NAMESPACE)' },
} as const;

export const JSON_FLAG = { json: { help: 'print JSON' } } as const;

export const MEMORY_WARNING =
  'memory: keeps locks inside one process, so no other command sees them; use file: or a server';

export type Target = Values<typeof TARGET_FLAGS>;

export function urlOf(target: Target): string | undefined {
  const { url, dotenv, 'url-file': path, 'url-env': variable } = target;
  notBoth(target, 'url', 'url-file');
  notBoth(target, 'url', 'url-env');
  notBoth(target, 'url-file', 'url-env');
  if (variable !== undefined && !/^[a-z_][\w.-]*$/i.test(variable))
    throw usage("--url-env takes a variable's name without the $, such as DATABASE_URL");
  loadDotenv(dotenv, variable);
  const name = variable ?? 'HOLDFAST_URL';
  const given = url ?? (path === undefined ? process.env[name] : readUrlFile(path));
  if (given?.trim()) return withPasswordVariable(given);
  if (given !== undefined)
    throw usage(
      `${url === undefined ? name : '--url'} is empty; give a URL, or file: for locks on this machine only`,
    );
  if (dotenv !== undefined)
    throw usage(`${quote(dotenv)} does not set ${name}; name the variable that has the URL with --url-env`);
  if (variable !== undefined)
    throw usage(`the variable ${name} is not set; export it, or read it with --dotenv`);
  return undefined;
}

export async function backendOf(target: Target): Promise<Backend> {
  const url = urlOf(target);
  if (url === undefined) warn('no --url or HOLDFAST_URL, so using file:, which covers this machine only');
  const backend = await backendByUrl(url ?? 'file:');
  if (backend.name === 'memory') warn(MEMORY_WARNING);
  return backend;
}

/** Whether it has both session locks and leases, which do not exclude each other. */
export function hasTwoEngines({ name }: Backend): boolean {
  return ['postgres', 'mysql', 'sqlserver', 'oracle', 'file'].includes(name);
}

export function namespaceOf({ namespace, dotenv, 'url-env': variable }: Target): string {
  loadDotenv(dotenv, variable);
  const given = namespace ?? process.env.HOLDFAST_NAMESPACE ?? '';
  refuseStrayCharacter(given, namespace === undefined ? 'HOLDFAST_NAMESPACE' : '--namespace');
  return given;
}

/** Does not connect, so that a mistake in the arguments is found even while the server is down. */
export function locksOn(backend: Backend, target: Target, options?: Options): Locks {
  return new Locks(backend, { namespace: namespaceOf(target), ...options });
}

/** Connects, calls `use` and disconnects. */
export async function withLocks<T>(
  target: Target,
  use: (locks: Locks, backend: Backend) => Promise<T>,
): Promise<T> {
  const backend = await backendOf(target);
  const locks = locksOn(backend, target);
  await locks.ready();
  try {
    return await use(locks, backend);
  } finally {
    await locks.close();
  }
}

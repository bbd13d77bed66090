import { LockError } from '../core/errors.ts';
import { messageOf } from '../util/errors.ts';

/**
 * Loads the first of `packages` that is installed. The specifier is computed so that bundlers leave it alone:
 * a build must not fail for want of a driver that it never uses.
 */
export async function loadDriver<T>(backend: string, ...packages: string[]): Promise<T> {
  let missing: unknown;
  for (const name of packages) {
    try {
      const module: { default?: T } = await import(/* webpackIgnore: true */ /* @vite-ignore */ name);
      // Compiled ES modules have their names beside `default`, and plain CommonJS has them only inside it.
      return ('__esModule' in module ? module : (module.default ?? module)) as T;
    } catch (error) {
      if (!isMissing(error, name)) {
        throw new LockError('UNAVAILABLE', `the ${name} package failed to load: ${messageOf(error)}`, {
          cause: error,
        });
      }
      missing = error;
    }
  }
  const [first = ''] = packages;
  const message = `the ${backend} back end needs the ${packages.join(' or ')} package: npm install ${first}`;
  throw new LockError('UNAVAILABLE', message, { cause: missing });
}

/** Whether a package is there. One that is there but broken counts, and `loadDriver` reports it. */
export function isInstalled(name: string): Promise<boolean> {
  return loadDriver(name, name).then(
    () => true,
    (error: Error) => !isMissing(error.cause, name),
  );
}

function isMissing(error: unknown, name: string): boolean {
  const code = (error as { code?: unknown } | undefined)?.code;
  return (
    (code === 'ERR_MODULE_NOT_FOUND' || code === 'MODULE_NOT_FOUND') && messageOf(error).includes(`'${name}'`)
  );
}

/**
 * Fails loudly if a driver no longer has a private member that a back end relies on. Each key of `members` is a
 * path from `object`, such as `connection.stream`, and its value is the `typeof` that is expected there.
 */
export function checkPrivateMembers(
  driver: string,
  object: unknown,
  members: Readonly<Record<string, 'function' | 'object' | 'string' | 'number' | 'boolean'>>,
): void {
  for (const [path, type] of Object.entries(members)) {
    const member = path.split('.').reduce<unknown>((owner, name) => Object(owner)[name], object);
    if (typeof member === type && member !== null) continue;
    throw new LockError(
      'UNSUPPORTED',
      `this version of ${driver} is not supported, because holdfast needs its ${path}: upgrade holdfast, or use a version of ${driver} that the manual lists`,
    );
  }
}

import { LockError, permanentError } from '../core/errors.ts';
import { messageOf } from '../util/errors.ts';
import { installation, installedVersion } from './installation.ts';
import { loadWithoutFakes } from './jest.ts';

/** A package that a back end loads on first use. */
export interface DriverPackage {
  readonly name: string;
  /** The oldest version that works, such as `8.8`. The peer dependency allows any, so that none blocks an install. */
  readonly minVersion?: string;
  /**
   * `() => import('NAME' as string)`, which a bundler follows and the compiler does not. The build makes it optional.
   * Leave it out for a package that bundlers fail on, which is then only looked for at run time.
   */
  readonly bundled?: () => Promise<object>;
}

/** A bundler runs a module's code only once, so after a failure a second import would find it half made. */
const bundledImports = new Map<string, Promise<object>>();

/** Loads the first of `drivers` that is installed and new enough. */
export async function loadDriver<T>(backend: string, ...drivers: (DriverPackage | string)[]): Promise<T> {
  const packages = drivers.map((driver) => (typeof driver === 'string' ? { name: driver } : driver));
  let refusal: LockError | undefined;
  for (const driver of packages) {
    const versionError = checkVersion(driver);
    refusal ??= versionError;
    const module = versionError ? undefined : await importIfPresent(driver);
    // Compiled ES modules have their names beside `default`, and plain CommonJS has them only inside it.
    if (module) return ('__esModule' in module ? module : (module.default ?? module)) as T;
  }
  const names = packages.map(({ name }) => name).join(' or ');
  const remedy = howToInstall(packages[0] as DriverPackage);
  throw refusal ?? permanentError(`the ${backend} back end needs the ${names} package: ${remedy}`);
}

/** Whether a package is there. One that is there but broken counts, and `loadDriver` reports it. */
export function isInstalled(name: string): Promise<boolean> {
  return importIfPresent({ name }).then(Boolean, () => true);
}

function checkVersion({ name, minVersion }: DriverPackage): LockError | undefined {
  const version = minVersion && installedVersion(name);
  if (!version || !isOlder(version, minVersion)) return undefined;
  const remedy = howToInstall({ name: `${name}@latest` });
  return new LockError(
    'UNSUPPORTED',
    `${name} ${version} is too old: holdfast needs ${name} ${minVersion} or later (${remedy})`,
  );
}

function isOlder(version: string, than: string): boolean {
  const parts = version.split('.').map((part) => Number.parseInt(part, 10));
  const differences = than.split('.').map((part, index) => (parts[index] ?? 0) - Number(part));
  return (differences.find((difference) => difference !== 0) ?? 0) < 0;
}

/** Tries the copy that a bundler may have included, and then the one in node_modules. */
async function importIfPresent({ name, bundled }: DriverPackage): Promise<{ default?: unknown } | undefined> {
  if (bundled && !bundledImports.has(name)) bundledImports.set(name, bundled());
  let failure: unknown;
  for (const attempt of [() => bundledImports.get(name), () => importAtRunTime(name)]) {
    try {
      const module = await attempt();
      if (module) return loadWithoutFakes(name) ?? module;
    } catch (error) {
      if (!isMissing(error, name)) failure ??= error;
    }
  }
  if (failure === undefined) return undefined;
  // https://github.com/evanw/esbuild/issues/1921
  const remedy = messageOf(failure).startsWith('Dynamic require of')
    ? `. Give esbuild --banner:js="import { createRequire } from 'node:module'; const require = createRequire(import.meta.url);"`
    : '';
  const message = `the ${name} package failed to load: ${messageOf(failure)}${remedy}`;
  throw new LockError('UNAVAILABLE', message, { cause: failure });
}

/** The build marks this import so that bundlers leave it alone. */
function importAtRunTime(name: string): Promise<object> {
  return import(name);
}

/** Each runtime and bundler has its own error for this, and not all of them have a code. */
function isMissing(error: unknown, name: string): boolean {
  const [firstLine = ''] = messageOf(error).split('\n');
  const isNamed = firstLine.includes(`'${name}'`) || firstLine.includes(`"${name}"`);
  return isNamed && /cannot find|could not (find|resolve)|not a dependency/i.test(firstLine);
}

function howToInstall({ name, bundled }: DriverPackage): string {
  switch (installation()) {
    case 'project':
      return `npm install ${name}`;
    case 'global':
      return `holdfast is installed globally, so run npm install --global ${name}`;
    case 'other-global':
      return `holdfast is installed globally, so add ${name} globally with the same package manager`;
    case 'npx':
      return `npx --package holdfast --package ${name} holdfast ...`;
    case 'bundle':
      return bundled
        ? `it is not in this bundle, so run npm install ${name} and build again, without marking it as external`
        : `it cannot be bundled, so run npm install ${name} in the folder that the bundle runs from`;
  }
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

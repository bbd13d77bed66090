// Where holdfast's own files are, which decides where a driver must be installed.
import { existsSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { callerFile } from '../util/caller.ts';

/** The path of this module within the package: in the sources, in either build, or in the command. */
const OWN_PATH =
  /[\\/](src[\\/]kit[\\/]installation\.ts|dist[\\/]((esm|cjs)[\\/]kit[\\/]installation\.js|cli\.bundle\.cjs))$/;

/** The folder of the holdfast package, or `undefined` if a bundler has copied this code out of it. */
function packageFolder(): string | undefined {
  const file = callerFile();
  return OWN_PATH.test(file) ? file.replace(OWN_PATH, '') : undefined;
}

/** How holdfast came to be here. `global` is by npm, and `other-global` by pnpm, Yarn or Bun. */
export function installation(): 'project' | 'bundle' | 'npx' | 'global' | 'other-global' {
  const folder = packageFolder()?.replaceAll('\\', '/');
  if (folder === undefined) return 'bundle';
  if (folder.includes('/_npx/')) return 'npx';
  if (/\/(pnpm|yarn|yarn\/data|\.bun\/install)\/global\//i.test(folder)) return 'other-global';
  // npm's global folder is a node_modules that belongs to no project.
  const [, parent] = /^(.*\/(?:lib|npm|nodejs))\/node_modules\/[^/]+$/.exec(folder) ?? [];
  return parent && !existsSync(join(parent, 'package.json')) ? 'global' : 'project';
}

/** The version of the package that holdfast would import by this name, if a node_modules folder shows it. */
export function installedVersion(name: string): string | undefined {
  for (let folder = packageFolder(), last = ''; folder && folder !== last; folder = dirname(last)) {
    last = folder;
    // Many packages do not export their package.json, so it cannot be imported.
    const manifest = join(folder, 'node_modules', name, 'package.json');
    if (existsSync(manifest)) return JSON.parse(readFileSync(manifest, 'utf8')).version;
  }
  return undefined;
}

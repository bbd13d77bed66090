import { spawnSync } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const root = fileURLToPath(new URL('..', import.meta.url));

export const readJson = (path) => JSON.parse(readFileSync(join(root, path), 'utf8'));

export const manifest = readJson('package.json');

export const tsc = join(root, 'node_modules/typescript/bin/tsc');

/** What users import: `holdfast`, `holdfast/postgres` and so on. */
export const entryPoints = Object.keys(manifest.exports)
  .filter((subpath) => !subpath.endsWith('.json'))
  .map((subpath) => manifest.name + subpath.slice(1));

/** The files below `folder` whose names end in `suffix`, as sorted paths from the root. */
export function filesIn(folder, suffix = '') {
  return readdirSync(join(root, folder), { withFileTypes: true })
    .flatMap((entry) => {
      const path = `${folder}/${entry.name}`;
      if (entry.isDirectory()) return entry.name === 'node_modules' ? [] : filesIn(path, suffix);
      return path.endsWith(suffix) ? [path] : [];
    })
    .sort();
}

/** The relative paths that a module imports or re-exports, statically or not, as paths from the root. */
export function importsOf(file) {
  const specifiers = /^(?!\s*(?:\/\/|\/?\*)).*?\b(?:from |import ?\(?)'(\.[^']+)'/gm;
  const source = readFileSync(join(root, file), 'utf8');
  return [...source.matchAll(specifiers)].map(([, specifier]) => join(file, '..', specifier));
}

/** The `ts` blocks of a page. A block that begins with `// NAME.ts` has that `name`, so others can import it. */
export function codeBlocksIn(page) {
  const text = readFileSync(join(root, page), 'utf8');
  return [...text.matchAll(/^ *```(?:ts|typescript)\b.*(\n[\s\S]*?)^ *```/gm)].map((match) => ({
    page,
    name: /^\n\/\/ ([\w.-]+)\.ts\n/.exec(match[1])?.[1],
    // Blank lines in front give the code the line numbers that it has on the page.
    code: text.slice(0, match.index).replace(/[^\n]/g, '') + match[1],
  }));
}

/** Runs a step of the set-up. Only a failure is shown, on stderr, and it ends this process. */
export function quietly(file, args, options = {}) {
  const step = spawnSync(file, args, { cwd: root, encoding: 'utf8', maxBuffer: 2 ** 26, ...options });
  if (step.status === 0) return;
  console.error(`${[file, ...args].join(' ')} failed:\n${step.error ?? step.stdout + step.stderr}`);
  process.exit(1);
}

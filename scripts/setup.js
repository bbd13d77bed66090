import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { bundle } from './bundle.js';
import { rewriteDriverImports } from './driver-imports.js';
import { exclusively } from './exclusively.js';
import { filesIn, quietly, readJson, root, tsc } from './project.js';

const dist = join(root, 'dist');
const STAMP = '.sources';

/** Brings the dependencies of `folders`, and then the build, up to date. Safe to run twice at once. */
export async function setUp(...folders) {
  await exclusively(root, async () => {
    for (const folder of folders) if (!isInstalled(folder)) install(folder);
    if (isBuilt()) return;
    console.error('Building holdfast');
    await build();
  });
}

function isInstalled(folder) {
  const record = join(folder, 'node_modules/.package-lock.json');
  if (!existsSync(join(root, record))) return false;
  const installed = readJson(record).packages;
  return Object.entries(readJson(join(folder, 'package-lock.json')).packages).every(([path, wanted]) =>
    installed[path] ? installed[path].version === wanted.version : !path || wanted.optional,
  );
}

function install(folder) {
  console.error(`Installing the dependencies in ${join(folder, 'package.json')}`);
  const flags = ['--ignore-scripts', '--include=dev', '--include=optional', '--loglevel=error'];
  quietly('npm', ['ci', ...flags], { cwd: join(root, folder), shell: process.platform === 'win32' });
}

function fingerprint() {
  const hash = createHash('sha256');
  const settings = ['package.json', 'package-lock.json', 'tsconfig.json', 'tsconfig.build.json'];
  const scripts = ['scripts/setup.js', 'scripts/bundle.js', 'scripts/driver-imports.js'];
  for (const file of [...settings, ...scripts, ...filesIn('src')]) {
    hash.update(`${file}\0`).update(readFileSync(join(root, file)));
  }
  return hash.digest('hex');
}

function isBuilt() {
  return existsSync(join(dist, STAMP)) && readFileSync(join(dist, STAMP), 'utf8') === fingerprint();
}

/** Builds aside and then swaps, so that a failure leaves the last build whole. */
async function build() {
  const next = join(root, '.cache/dist');
  rmSync(next, { recursive: true, force: true });
  mkdirSync(next, { recursive: true });
  writeFileSync(join(next, STAMP), fingerprint());

  const compile = (...flags) =>
    quietly(process.execPath, [tsc, '--project', 'tsconfig.build.json', ...flags]);
  compile('--outDir', join(next, 'esm'));
  compile('--outDir', join(next, 'cjs'), '--module', 'commonjs', '--moduleResolution', 'bundler');
  for (const format of ['esm', 'cjs']) rewriteDriverImports(join(next, format), format);
  writeFileSync(join(next, 'cjs/package.json'), '{ "type": "commonjs", "sideEffects": false }\n');
  await bundle(next);

  rmSync(dist, { recursive: true, force: true });
  renameSync(next, dist);
}

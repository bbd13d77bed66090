// Release 1, built from git history, for tests of a rolling deploy.
import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { readJson, root } from '../../scripts/project.js';

const COMMIT = 'c292db6';
const FOLDER = `.cache/release-${COMMIT}`;

/** Imports an entry point of release 1, such as `holdfast` or `holdfast/redis`. It uses today's drivers. */
export function loadRelease1(entryPoint = 'holdfast') {
  const folder = release1Folder();
  const { exports } = readJson(`${FOLDER}/package.json`);
  return import(pathToFileURL(join(folder, exports[entryPoint.replace('holdfast', '.')].import)).href);
}

/** The path of release 1's `holdfast` command, to be run with Node. */
export const release1Command = () => join(release1Folder(), 'dist/cli.cjs');

/** The folder of release 1's package. It is built the first time. */
export function release1Folder(): string {
  const folder = join(root, FOLDER);
  if (existsSync(folder)) return folder;
  const archive = readArchive();
  mkdirSync(join(root, '.cache'), { recursive: true });
  // Several test files may build at once. Each builds in its own folder, and the first rename wins.
  const draft = mkdtempSync(`${folder}-`);
  try {
    execFileSync('tar', ['-x'], { cwd: draft, input: archive });
    symlinkSync('../../node_modules', join(draft, 'node_modules'));
    execFileSync(process.execPath, ['scripts/build.js'], { cwd: draft, stdio: 'pipe' });
    renameSync(draft, folder);
  } catch (error) {
    rmSync(draft, { recursive: true, force: true });
    if (!existsSync(folder)) throw error;
  }
  return folder;
}

function readArchive(): Buffer {
  const paths = [
    'src',
    'scripts',
    'package.json',
    'package-lock.json',
    'tsconfig.json',
    'tsconfig.build.json',
  ];
  try {
    return execFileSync('git', ['archive', COMMIT, ...paths], {
      cwd: root,
      maxBuffer: 2 ** 26,
      stdio: 'pipe',
    });
  } catch (cause) {
    const remedy = 'In a shallow clone, run `git fetch --unshallow`.';
    throw new Error(`Release 1 is built from commit ${COMMIT}, which git cannot find here. ${remedy}`, {
      cause,
    });
  }
}

import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { basename, join } from 'node:path';
import { exclusively } from '../../../scripts/exclusively.js';
import { exec, isRoot } from './process.ts';

/** Where installed programs are kept. Root's home is closed to `nobody`, who runs some of them. */
export const cache =
  process.env.HOLDFAST_TEST_CACHE ||
  join(isRoot ? '/var/cache' : process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'holdfast-test');

export const isCached = (name: string) => existsSync(join(cache, name, '.installed'));

/** A folder in the cache, which `fill` creates the first time. What a crash left half done is done again. */
export async function cached(name: string, fill: (folder: string) => Promise<unknown>): Promise<string> {
  const folder = join(cache, name);
  if (isCached(name)) return folder;
  return exclusively(folder, async () => {
    if (isCached(name)) return folder;
    mkdirSync(cache, { recursive: true });
    rmSync(folder, { recursive: true, force: true });
    await fill(folder);
    writeFileSync(join(folder, '.installed'), '');
    return folder;
  });
}

/** Makes the data folder `target`. Initialising takes seconds, so each build of `program` does it only once. */
export async function freshData(program: string, target: string, initialise: () => Promise<unknown>) {
  const build = createHash('sha256')
    .update(`${program} ${statSync(program).mtimeMs}`)
    .digest('hex')
    .slice(0, 12);
  const folder = await cached(`${basename(program)}-data-${build}`, async (folder) => {
    await initialise();
    mkdirSync(folder);
    await exec('cp', ['-a', target, join(folder, 'data')]);
  });
  if (!existsSync(target)) await exec('cp', ['-a', join(folder, 'data'), target]);
}

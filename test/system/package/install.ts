import { cpSync, existsSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { root } from '../../../scripts/project.js';
import { lazy } from '../../../src/util/lazy.ts';
import { exec, tempFolder } from '../../support/servers/process.ts';
import { condaInstall } from '../../support/servers/programs.ts';

export const npm = (cwd: string, ...args: string[]) =>
  exec('npm', [...args, '--no-audit', '--no-fund'], { cwd });

/** A user's project outside the checkout, with the programs of ./consumer and what `npm install ...args` gives. */
export async function consumer(...args: string[]): Promise<string> {
  const folder = tempFolder('consumer');
  cpSync(new URL('consumer', import.meta.url), folder, { recursive: true });
  writeFileSync(join(folder, 'package.json'), '{ "private": true }\n');
  await npm(folder, 'install', '--prefer-offline', ...args);
  return folder;
}

/** The path of the packed package. It is packed once for each process. */
export const tarball = lazy(async () => {
  const folder = tempFolder('tarball');
  await npm(root, 'pack', '--pack-destination', folder);
  return join(folder, readdirSync(folder)[0]);
});

/** A repository of the working tree as it stands, committed or not. */
export async function gitUrl(): Promise<string> {
  const folder = tempFolder('repository');
  const listing = await exec('git', ['ls-files', '-z', '--cached', '--others', '--exclude-standard'], {
    cwd: root,
  });
  for (const file of listing.split('\0')) {
    if (file && existsSync(join(root, file))) cpSync(join(root, file), join(folder, file));
  }
  const git = (...args: string[]) => exec('git', args, { cwd: folder });
  await git('init');
  await git('add', '--all');
  await git(
    '-c',
    'user.name=test',
    '-c',
    'user.email=test@localhost',
    'commit',
    '--no-gpg-sign',
    '-m',
    'Snapshot',
  );
  return `git+file://${folder}`;
}

/** The path of a Node of that major version. */
export async function nodeOf(major: number): Promise<string> {
  if (process.versions.node.startsWith(`${major}.`)) return process.execPath;
  return join(await condaInstall(`nodejs=${major}`), 'node');
}

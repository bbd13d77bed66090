import { randomBytes } from 'node:crypto';
import { chmodSync, existsSync, mkdirSync, renameSync, rmdirSync, statSync } from 'node:fs';
import { dirname } from 'node:path';
import { codeOf } from './errors.ts';
import { IS_WINDOWS } from './windows.ts';

const WRITABLE_BY_OTHERS = 0o022;

/** The modes for what is made inside a folder that several users share. */
export interface SharedModes {
  readonly file: number;
  /** Without the sticky bit, since any user may have to remove what a killed process left. */
  readonly folder: number;
}

/** Returns nothing for a folder that only its owner can write to. There the umask applies as usual. */
export function sharedModesOf(dir: string): SharedModes | undefined {
  // Windows has no modes: new files inherit the folder's access list.
  if (IS_WINDOWS) return undefined;
  const { mode } = statSync(dir);
  return mode & WRITABLE_BY_OTHERS ? { file: mode & 0o666, folder: mode & 0o2777 } : undefined;
}

/** Makes a folder unless it exists. A shared one is renamed into place, so nobody sees it with the wrong mode. */
export function makeFolder(path: string, modes: SharedModes | undefined): void {
  if (existsSync(path)) return;
  // The sweep knows this name, in case the process is killed here.
  const draft = modes ? `${dirname(path)}/lock.draft.${randomBytes(16).toString('hex')}.lock.cards` : path;
  mkdirSync(draft, { recursive: true });
  if (!modes) return;
  try {
    chmodSync(draft, modes.folder);
    renameSync(draft, path);
  } catch (error) {
    rmdirSync(draft);
    if (!['EEXIST', 'ENOTEMPTY', 'EPERM'].includes(codeOf(error))) throw error;
  }
}

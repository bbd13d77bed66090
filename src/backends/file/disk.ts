import { promises as fs } from 'node:fs';
import type { FileHandle } from 'node:fs/promises';
import { IS_WINDOWS, unlessGone } from '../../engines/file/index.ts';
import { ignore } from '../../util/errors.ts';

/** The kernel stamps files by a clock that can be a scheduler tick behind. */
const STAMP_LAG_MS = IS_WINDOWS ? 16 : 10;
/** Some file systems keep only every other second. */
export const LONGEST_STAMP_LAG_MS = 2000;

/** The file system's time, which on a network folder is the server's. It is read by writing to `path`. */
export async function diskTime(path: string, sharedMode: number | undefined): Promise<number> {
  const file = await fs.open(path, 'w');
  try {
    await file.write('\n');
    const { mode, mtimeMs } = await file.stat();
    if (sharedMode !== undefined && (mode & 0o777) !== sharedMode) await file.chmod(sharedMode).catch(ignore);
    return Math.floor(mtimeMs);
  } finally {
    await file.close();
  }
}

/** When the file was written, rounded up. */
export async function stampOf(file: FileHandle): Promise<number> {
  const { mtimeMs } = await file.stat();
  return Math.ceil(mtimeMs) + (mtimeMs % 1000 === 0 ? LONGEST_STAMP_LAG_MS : STAMP_LAG_MS);
}

/** Writes a new file, and returns its stamp. */
export async function saveFile(
  path: string,
  body: string,
  isDurable: boolean,
  sharedMode: number | undefined,
): Promise<number> {
  const file = await fs.open(path, 'wx');
  try {
    if (sharedMode !== undefined) await file.chmod(sharedMode);
    await file.writeFile(body);
    if (isDurable) await file.sync();
    return await stampOf(file);
  } finally {
    await file.close();
  }
}

export async function flushFolder(path: string): Promise<void> {
  const folder = await fs.open(path).catch(ignore);
  await folder?.sync().catch(ignore);
  await folder?.close();
}

/** Returns `false` if somebody else moved it first. */
export async function moved(from: string, to: string): Promise<boolean> {
  return (await fs.rename(from, to).then(() => true, unlessGone)) ?? false;
}

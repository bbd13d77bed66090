import { randomBytes } from 'node:crypto';
import { fstatSync, renameSync, statSync, unlinkSync } from 'node:fs';

export const IS_WINDOWS = process.platform === 'win32';

/** Matches what `deleteOpenFile` leaves if its process is killed half-way. */
export const DELETED_FILE = /^lock\.[\da-f]{32}\.deleted$/;

/**
 * Frees the name of a lock file or a queue file at once, whoever has it open. Windows may keep the name of a deleted
 * file until its last handle is closed, and refuses to open it meanwhile, so there it is renamed first.
 * @see https://learn.microsoft.com/windows/win32/api/fileapi/nf-fileapi-deletefilew#remarks
 */
export function deleteOpenFile(path: string): void {
  unlinkSync(IS_WINDOWS ? moveAside(path) : path);
}

/** Renames it into the folder of lock files, and returns the new path. */
function moveAside(path: string): string {
  const lockPath = path.replace(/\.cards[\\/][^\\/]+$/, '');
  const aside = lockPath.replace(/[^\\/]+$/, `lock.${randomBytes(16).toString('hex')}.deleted`);
  renameSync(path, aside);
  return aside;
}

/**
 * Returns the size of the file at `path` if that is the one that is open as `fd`. A file id on Windows is too large
 * for a number, and on FAT it changes with a rename. Volume ids are left out: Node's two calls can disagree on them.
 * @see https://learn.microsoft.com/windows/win32/api/fileapi/ns-fileapi-by_handle_file_information#remarks
 */
export function sizeIfInPlace(fd: number, path: string): number | undefined {
  const named = statSync(path, { bigint: true, throwIfNoEntry: false });
  const open = fstatSync(fd, { bigint: true });
  return named?.ino === open.ino && open.nlink > 0n ? Number(named.size) : undefined;
}

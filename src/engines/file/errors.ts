import { LockError, permanentError, transientError } from '../../core/errors.ts';
import { quote } from '../../util/text.ts';
import { IS_WINDOWS } from './windows.ts';

const TRANSIENT_CODES = ['EAGAIN', 'EBUSY', 'ESTALE', 'EIO'];
const REMEDIES: Readonly<Record<string, string>> = {
  EMFILE: 'each hold is an open file: raise `ulimit -n`, or use ?engine=lease',
  ENOLCK: 'this file system has no flock: use ?engine=lease',
  ENOSYS: 'this cannot be locked: use a file on a local disk',
  ENOTSUP: 'this file system has no flock: use ?engine=lease',
};

/** Turns a failure of the file system into a `LockError`. */
export function toLockError(error: unknown, path: string): LockError {
  if (error instanceof LockError) return error;
  const remedy = REMEDIES[codeOf(error)];
  const failure = TRANSIENT_CODES.includes(codeOf(error)) || isInUse(error) ? transientError : permanentError;
  return failure(`cannot keep locks at ${quote(path)}${remedy ? ` (${remedy})` : ''}`, error);
}

/** Windows refuses to rename a folder while a virus scanner or an indexer has a file in it open. */
function isInUse(error: unknown): boolean {
  return IS_WINDOWS && codeOf(error) === 'EPERM' && (error as { syscall?: string }).syscall === 'rename';
}

export function codeOf(error: unknown): string {
  return (error as { code?: string }).code ?? '';
}

/** For `catch`: a file that has gone is no failure. */
export function unlessGone(error: unknown): undefined {
  if (codeOf(error) !== 'ENOENT') throw error;
}

/** For clean-up and notifications, whose failure changes nothing. */
export function quietly<T>(action: () => T): T | undefined {
  try {
    return action();
  } catch {
    return undefined;
  }
}

/** Completes "the lock was lost: …". */
export const DELETED = 'the lock file was deleted';

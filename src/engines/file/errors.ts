import { LockError, permanentError, transientError } from '../../core/errors.ts';
import { quote } from '../../util/text.ts';

const TRANSIENT_CODES = ['EAGAIN', 'EBUSY', 'ESTALE', 'EIO'];
const REMEDIES: Readonly<Record<string, string>> = {
  EMFILE: 'each hold is an open file: raise `ulimit -n`, or use ?engine=lease',
  ENOLCK: 'this file system has no flock: use ?engine=lease',
  ENOTSUP: 'this file system has no flock: use ?engine=lease',
};

/** Turns a failure of the file system into a `LockError`. */
export function toLockError(error: unknown, path: string): LockError {
  if (error instanceof LockError) return error;
  const remedy = REMEDIES[codeOf(error)];
  const failure = TRANSIENT_CODES.includes(codeOf(error)) ? transientError : permanentError;
  return failure(`cannot keep locks at ${quote(path)}${remedy ? ` (${remedy})` : ''}`, error);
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

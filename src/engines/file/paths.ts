import { resolve, sep } from 'node:path';
import { invalid } from '../../core/errors.ts';
import { type Resource, showName, toResource } from '../../core/names.ts';

/**
 * A further file of a resource. The `gate` is held in update mode and by a semaphore's first waiter, the `probe`
 * while a native file is inspected, and a number is a semaphore's permit.
 */
export type Part = 'gate' | 'probe' | number;

/** Matches a lock file or its queue folder, and captures the file's name and the resource's key. */
export const LOCK_FILE = /^(((?:lock|sem)\.[\w-]+\.[\da-f]{32})(?:\.gate|\.probe|\.\d+)?\.lock)(?:\.cards)?$/;

/** The file that stands for a resource, or for a part of it. This is a stored format. */
export function pathOf(dir: string, { name, key }: Resource, part?: Part): string {
  if (typeof name === 'string') return `${dir}${sep}${key}${part === undefined ? '' : `.${part}`}.lock`;
  if (typeof name.native !== 'string' || name.native.includes('\0')) {
    throw invalid(`a native key on files is a path, not ${showName(name)}`);
  }
  const path = resolve(dir, name.native);
  return part === undefined
    ? path
    : `${dir}${sep}${toResource({ native: path }, '', 'lock').key}.${part}.lock`;
}

import { resolve } from 'node:path';
import { invalid } from '../../core/errors.ts';
import { type Resource, showName, toResource } from '../../core/names.ts';
import type { KeyPart } from '../../engines/session/index.ts';

/** Matches a lock file or its folder of cards, and gives the file's name and the resource's key. */
export const LOCK_FILE = /^(((?:lock|sem)\.[\w-]+\.[\da-f]{32})(?:\.gate|\.\d+)?\.lock)(?:\.cards)?$/;

/** The file that stands for a resource, or for a part of it. This is a stored format. */
export function pathOf(dir: string, { name, key }: Resource, part?: KeyPart): string {
  if (typeof name === 'string') return `${dir}/${key}${part === undefined ? '' : `.${part}`}.lock`;
  if (typeof name.native !== 'string' || name.native.includes('\0')) {
    throw invalid(`a native key on files is a path, not ${showName(name)}`);
  }
  const path = resolve(dir, name.native);
  return part === undefined ? path : `${dir}/${toResource({ native: path }, '', 'lock').key}.${part}.lock`;
}

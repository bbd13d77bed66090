import { invalid } from '../../core/errors.ts';
import { type Resource, showName } from '../../core/names.ts';

// Session locks and transaction locks meet at these keys. They are a stored format.

/** SQL Server silently truncates a longer name. */
const LONGEST_RESOURCE = 255;

/** The `@Resource` of `sp_getapplock`. Ours fit in the 32 characters that the server's lock view shows. */
export function sqlserverKey({ name, digest }: Resource, part?: string | number): string {
  const stem = Buffer.from(digest, 'hex').toString('base64url');
  if (part !== undefined) return `${stem}#${part}`;
  if (typeof name === 'string') return `${stem}:${name.slice(0, 9).replace(/[^\w:.-]/g, '_')}`;
  if (typeof name.native === 'string' && name.native.length <= LONGEST_RESOURCE) return name.native;
  throw invalid(
    `a native key on SQL Server is a string of up to ${LONGEST_RESOURCE} characters, not ${showName(name)}`,
  );
}

import { invalid } from '../../core/errors.ts';
import { checkText, type Resource, showName } from '../../core/names.ts';

// Session locks and transaction locks meet at these keys. They are a stored format.

/** SQL Server cuts a longer name short without a word. */
const LONGEST_RESOURCE = 255;
const GREATEST_ORACLE_ID = 1_073_741_823n;
const LONGEST_ORACLE_NAME_BYTES = 128;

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

/** The name for `DBMS_LOCK.ALLOCATE_UNIQUE`, or the number of a lock that needs none. */
export function oracleKey({ name, key }: Resource, part?: string | number): string | number {
  if (part !== undefined) return `${key}#${part}`;
  if (typeof name === 'string') return key;
  const { native } = name;
  if (typeof native === 'bigint' && native >= 0n && native <= GREATEST_ORACLE_ID) return Number(native);
  if (typeof native === 'string' && !/^ORA\$/i.test(native))
    return checkText(native, 'a native key on Oracle', LONGEST_ORACLE_NAME_BYTES);
  throw invalid(
    `a native key on Oracle is a bigint from 0 to ${GREATEST_ORACLE_ID}, or a name that does not start with ORA$, not ${showName(name)}`,
  );
}

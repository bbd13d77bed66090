import { invalid } from '../../core/errors.ts';
import { checkText, type Resource, showName } from '../../core/names.ts';

// Session locks and transaction locks meet at these keys. They are a stored format.

const GREATEST_ORACLE_ID = 1_073_741_823n;
const LONGEST_ORACLE_NAME_BYTES = 128;
/** The server reserves it, so no lock's name starts with it. */
const NUMBERED = 'ORA$';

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

/** A lock's name, or its number in a form that no name can have. */
export function keyOf(resource: Resource, part?: string | number): string {
  const key = oracleKey(resource, part);
  return typeof key === 'string' ? key : keyOfNumber(key);
}

export function keyOfNumber(id: unknown): string {
  return `${NUMBERED}${id}`;
}

export function numberIn(key: string): number | undefined {
  return key.startsWith(NUMBERED) ? Number(key.slice(NUMBERED.length)) : undefined;
}

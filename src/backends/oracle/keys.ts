import type { Resource } from '../../core/names.ts';
import { oracleKey } from '../shared/lock-keys.ts';

/** The server reserves it, so no lock's name starts with it. */
const NUMBERED = 'ORA$';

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

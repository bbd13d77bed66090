import { createHash, randomBytes } from 'node:crypto';
import { invalid } from '../../core/errors.ts';
import { type Resource, showName, toResource } from '../../core/names.ts';
import type { KeyPart, ServerLock } from '../../engines/session/index.ts';

// The server's names are at most 64 characters, ignore case on MySQL, and span all its databases. Ours are
// `hint.digest@database` and `hint.digest#part@database`, in lower case. This is a stored format.

const LONGEST_NAME = 64;
const HINT_LENGTH = { whole: 22, part: 11 };
/** MySQL refuses what lies beyond the first plane of Unicode, and both servers stop reading at a NUL. */
const NATIVE = new RegExp(`^[\\x01-\\ud7ff\\ue000-\\uffff]{1,${LONGEST_NAME}}$`);
const OURS = /^((.*)\.([\da-f]{32})(#\w+)?)@([\da-f]{8})$/;

/** Returns the suffix that tells one database's locks from another's. */
export function databaseTag(database: string): string {
  return createHash('sha256').update(database).digest('hex').slice(0, 8);
}

/** The engine's key: the server's name without the database, which only a connection knows. */
export function keyOf(resource: Resource, part?: KeyPart): string {
  const { name, digest } = resource;
  if (part !== undefined) return `${hintOf(resource, HINT_LENGTH.part)}.${digest}#${part}`;
  if (typeof name === 'string') return `${hintOf(resource, HINT_LENGTH.whole)}.${digest}`;
  if (typeof name.native === 'string' && NATIVE.test(name.native)) return keyIn(name.native);
  throw invalid(
    `a native key on MySQL is a string of up to ${LONGEST_NAME} characters with no emoji or NUL, not ${showName(name)}`,
  );
}

/**
 * The key of one of the server's names. Case is folded as MySQL does, a letter at a time. MariaDB does not fold,
 * so there a process keeps apart a little more than it needs to.
 */
export function keyIn(lockName: string): string {
  const folded = [...lockName].map((letter) => letter.toLowerCase()[0]).join('');
  return OURS.exec(folded)?.[1] ?? folded;
}

/** The server's name. A native key has no parts, and is passed on as it is. */
export function lockName(
  { key, claim }: Pick<ServerLock, 'key'> & { claim: { resource: Resource } },
  tag: string,
): string {
  const { name } = claim.resource;
  return typeof name === 'string' ? `${key}@${tag}` : String(name.native);
}

/** `list` shows our keys without the database. This lets such a key be inspected as a native one. */
export function withTag(lockName: string, tag: string): string {
  return OURS.test(`${lockName}@${tag}`) ? `${lockName}@${tag}` : lockName;
}

/** Returns a name that no other session holds. It looks like a lock of another database, so `list` leaves it out. */
export function newMarkerName(): string {
  return `holdfast-session.${randomBytes(16).toString('hex')}@00000000`;
}

/** Whether a name on the server is a holdfast lock of another database. */
export function isElsewhere(lockName: string, tag: string): boolean {
  return (OURS.exec(lockName)?.[5] ?? tag) !== tag;
}

/** The resource behind one of the server's names, if the hint is the whole of its name. */
export function recognize(lockName: string, namespace: string): Resource | undefined {
  const [, , hint, digest, part] = OURS.exec(lockName) ?? [];
  const guess = hint ? toResource(hint, namespace, part ? 'sem' : 'lock') : undefined;
  return guess?.digest === digest ? guess : undefined;
}

function hintOf({ name }: Resource, length: number): string {
  if (typeof name !== 'string') return 'native';
  return name
    .slice(0, length)
    .replace(/[^\w:./-]/g, '_')
    .toLowerCase();
}

import { quote } from '../util/text.ts';
import { invalid, type LockError } from './errors.ts';

/** The `v` of every record that this release writes. */
export const FORMAT_VERSION = 1;

/**
 * Parses a stored JSON record and checks its version and shape. What fails is left as it is: overwriting a
 * record that we cannot read could take a lock from whoever can.
 */
export function readRecord<T>(
  key: string,
  body: string,
  hasShape: (record: Record<string, unknown>) => boolean,
): T {
  let record: Record<string, unknown> | null;
  try {
    record = JSON.parse(body);
  } catch {
    throw unreadable(key);
  }
  if (record?.v !== FORMAT_VERSION) throw unreadable(key, record?.v);
  if (!hasShape(record)) throw unreadable(key);
  return record as T;
}

/** Returns the `INVALID` error for a stored record that is corrupt, foreign or in a newer format. */
export function unreadable(key: string, version?: unknown): LockError {
  return invalid(
    typeof version === 'number' && version > FORMAT_VERSION
      ? `the record at ${quote(key)} has format version ${version}, which is newer than this release reads: upgrade holdfast`
      : `the record at ${quote(key)} is corrupt or is not holdfast's, and has been left as it is: delete it if nothing uses it`,
  );
}

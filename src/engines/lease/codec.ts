import { FORMAT_VERSION, readRecord } from '../../core/format.ts';
import { isMode } from '../../core/modes.ts';
import type { Resource } from '../../core/names.ts';
import type { Change, Stored } from '../../core/store.ts';
import type { Holder, LockState } from '../../core/types.ts';
import type { Entry, LockRecord } from './messages.ts';

/** A record with its name, which cannot be recovered from its key. */
export interface NamedRecord extends LockRecord {
  readonly namespace: string;
  readonly name: string;
}

type Time = 'expires' | 'since';
type StoredEntry = Omit<Entry, Time> & Partial<Record<Time, number | undefined>>;
type Body = Omit<NamedRecord, 'holders' | 'waiters'> & Record<'holders' | 'waiters', StoredEntry[]>;

/**
 * Times that this write sets are left out, and `decode` derives them from the server's timestamp of the write. So a
 * lease follows the server's clock with no round trip to read that clock first.
 */
export function encode({ namespace, name }: Resource, before: LockRecord, after: LockRecord): Change {
  const { limit, holders, waiters } = after;
  if (holders.length + waiters.length === 0) return { body: undefined };
  const earlier = new Map<string, Entry>();
  for (const entry of before.holders) earlier.set(entry.id, entry);
  for (const entry of before.waiters) earlier.set(entry.id, entry);
  let keepMs = 0;
  const toStored = (entry: Entry): StoredEntry => {
    const old = earlier.get(entry.id);
    keepMs = Math.max(keepMs, entry.leaseMs);
    if (old === entry) return entry;
    // Only a holder has a `since`.
    return { ...entry, expires: old?.beat === entry.beat ? entry.expires : undefined, since: old?.since };
  };
  const body = JSON.stringify({
    v: FORMAT_VERSION,
    namespace,
    name,
    limit,
    holders: holders.map(toStored),
    waiters: waiters.map(toStored),
  });
  return { body, keepMs };
}

export function decode(key: string, { body, writtenAt }: Stored): NamedRecord {
  const { namespace, name, limit, holders, waiters } = readRecord<Body>(key, body, isBody);
  for (const waiter of waiters) waiter.expires ??= writtenAt + waiter.leaseMs;
  for (const holder of holders) {
    holder.expires ??= writtenAt + holder.leaseMs;
    holder.since ??= writtenAt;
  }
  return { namespace, name, limit, holders: holders as Entry[], waiters: waiters as Entry[] };
}

/** Returns nothing for a record to leave out. One of another namespace never fails the listing by being unreadable. */
export function decodeListed(
  namespace: string,
  key: string,
  stored: Stored,
  allNamespaces = false,
): NamedRecord | undefined {
  if (namespaceOf(stored) === namespace) return decode(key, stored);
  try {
    return allNamespaces ? decode(key, stored) : undefined;
  } catch {
    return undefined;
  }
}

function namespaceOf({ body }: Stored): unknown {
  try {
    return JSON.parse(body)?.namespace;
  } catch {
    return undefined;
  }
}

/** What `inspect` shows of a record whose expired entries have been dropped. */
export function describe({ limit, holders, waiters }: LockRecord, waiting = waiters.length): LockState {
  const toHolder = ({ mode, wants, owner, process, since, expires, note, permits }: Entry): Holder => ({
    mode,
    ...(wants !== undefined && { wants }),
    owner,
    ...(process !== undefined && { process }),
    ...(since !== undefined && { since: new Date(since) }),
    expires: new Date(expires),
    ...(note !== undefined && { note }),
    ...(limit !== undefined && { permits }),
  });
  const isInUse = holders.length + waiting > 0;
  return {
    holders: holders.map(toHolder),
    waiters: waiting,
    ...(isInUse && limit !== undefined && { limit }),
  };
}

function isBody({ namespace, name, limit, holders, waiters }: Record<string, unknown>): boolean {
  return (
    typeof namespace === 'string' &&
    typeof name === 'string' &&
    Number.isFinite(limit ?? 0) &&
    [holders, waiters].every((list) => Array.isArray(list) && list.every(isEntry))
  );
}

export function isEntry(entry: Partial<Entry> | null): boolean {
  return (
    typeof entry?.id === 'string' &&
    typeof entry.owner === 'string' &&
    isMode(entry.mode) &&
    isMode(entry.wants ?? 'null') &&
    [entry.beat, entry.permits, entry.leaseMs, entry.expires ?? 0, entry.since ?? 0].every(Number.isFinite)
  );
}

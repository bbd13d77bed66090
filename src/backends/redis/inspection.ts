import { readRecord, unreadable } from '../../core/format.ts';
import type { ListedLock, LockState } from '../../core/types.ts';
import { isEntry } from '../../engines/lease/codec.ts';
import { describeRecord } from '../../engines/lease/index.ts';
import type { Entry } from '../../engines/lease/messages.ts';
import type { Call } from '../../util/coalesce.ts';
import type { Client } from './driver/client.ts';
import { redisKey } from './keys.ts';
import { CLOCK } from './lua/clock.ts';
import { Script } from './script.ts';

/** What is stored at a lock's key, not yet checked. */
export interface StoredLock {
  /** The key on the server, for errors. */
  readonly location: string;
  /** The Redis type, or `none`. */
  readonly type: string;
  readonly now: number;
  readonly head?: string;
  readonly remainingMs?: number;
  readonly entries?: string[];
}

interface Head {
  readonly namespace: string;
  readonly name: string;
  readonly limit?: number;
}

const READ = new Script<Omit<StoredLock, 'location'>[]>(`
${CLOCK}
local found = {}
for i, key in ipairs(KEYS) do
  local lock = { type = redis.call('TYPE', key).ok, now = now }
  if lock.type == 'string' then
    lock.head, lock.remainingMs = redis.call('GET', key), redis.call('PTTL', key)
  elseif lock.type == 'zset' then
    local head = redis.call('ZRANGEBYLEX', key, '[head ', '(head!', 'LIMIT', 0, 1)[1]
    local entries = redis.call('ZRANGEBYLEX', key, '[entry ', '(entry!')
    lock.head, lock.entries = head and string.sub(head, 6), entries[1] and entries
  end
  found[i] = lock
end
return cjson.encode(found)
`);

/** Reads the locks with these resource keys, without changing them. */
export async function readLocks(client: Client, calls: readonly Call<string, StoredLock>[]): Promise<void> {
  const keys = calls.map(({ input }) => redisKey(input));
  const { reply } = await READ.run(client, keys);
  for (const [index, lock] of reply.entries())
    calls[index]?.resolve({ ...lock, location: client.prefix + keys[index] });
}

/** Returns nothing for a record to leave out. One of another namespace never fails the listing by being unreadable. */
export function decodeListed(
  ours: string,
  lock: StoredLock & { key: string },
  allNamespaces = false,
): ListedLock | undefined {
  const named = Object(tryParse(lock.head ?? '')).namespace;
  const namespace = typeof named === 'string' ? named : ours;
  if (namespace !== ours && !allNamespaces) return undefined;
  try {
    const { name, state } = decodeLock(lock);
    if (name === undefined || (state.holders.length === 0 && !state.waiters)) return undefined;
    return { name, ...(allNamespaces && { namespace }), key: lock.key, ...state };
  } catch (error) {
    if (namespace === ours) throw error;
    return undefined;
  }
}

/** Returns the lock's name, if it exists, and its state without the entries that have expired. */
export function decodeLock(lock: StoredLock): { name: string | undefined; state: LockState } {
  const { location, type, now, remainingMs = 0 } = lock;
  if (type === 'none') return { name: undefined, state: describeRecord({ holders: [], waiters: [] }) };
  const head = readRecord<Head & Entry>(location, lock.head ?? '', ({ name }) => typeof name === 'string');
  const expires = now + remainingMs;
  const entries =
    type === 'string'
      ? [{ ...head, expires, since: head.since ?? expires - head.leaseMs, turn: 0 }]
      : (lock.entries ?? []).map(parseEntry);
  if (remainingMs === -1 || !entries.every(isEntry)) throw unreadable(location);

  const live = entries.filter((entry) => entry.expires > now).sort((a, b) => a.turn - b.turn);
  const holders = live.filter(({ since }) => since !== undefined);
  const state = describeRecord({ limit: head.limit, holders, waiters: [] }, live.length - holders.length);
  return { name: head.name, state };
}

function parseEntry(member: string): Entry & { turn: number } {
  return Object(tryParse(member.slice(member.indexOf('{'))));
}

function tryParse(json: string): unknown {
  try {
    return JSON.parse(json);
  } catch {
    return undefined;
  }
}

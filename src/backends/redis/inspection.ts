import { readRecord, unreadable } from '../../core/format.ts';
import type { LockState } from '../../core/types.ts';
import { describe as describeRecord, isEntry } from '../../engines/lease/codec.ts';
import type { Entry } from '../../engines/lease/messages.ts';
import type { Client } from './driver/client.ts';
import { Script } from './driver/script.ts';
import { resourceKey } from './keys.ts';
import { CLOCK } from './lua/clock.ts';

/** What is stored at a key, as far as the script looks into it. */
interface Raw {
  readonly kind: string;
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

/** A lock as it stands, without its lapsed entries. */
export interface Sighting {
  readonly key: string;
  readonly head: Head | undefined;
  readonly state: LockState;
}

const READ = new Script<Raw[]>(`
${CLOCK}
local found = {}
for i, key in ipairs(KEYS) do
  local raw = { kind = redis.call('TYPE', key).ok, now = now }
  if raw.kind == 'string' then
    raw.head, raw.remainingMs = redis.call('GET', key), redis.call('PTTL', key)
  elseif raw.kind == 'zset' then
    local head = redis.call('ZRANGEBYLEX', key, '[head ', '(head!', 'LIMIT', 0, 1)[1]
    local entries = redis.call('ZRANGEBYLEX', key, '[entry ', '(entry!')
    raw.head, raw.entries = head and string.sub(head, 6), entries[1] and entries
  end
  found[i] = raw
end
return cjson.encode(found)
`);

/** Reads locks without changing them. */
export async function readLocks(client: Client, keys: readonly string[]): Promise<Sighting[]> {
  const found = await READ.run(client, keys);
  return keys.map((key, index) => ({
    key: resourceKey(key),
    ...decode(client.prefix + key, found[index] as Raw),
  }));
}

function decode(key: string, raw: Raw): Omit<Sighting, 'key'> {
  if (raw.kind === 'none') return { head: undefined, state: describeRecord({ holders: [], waiters: [] }) };
  const head = readRecord<Head & Entry>(key, raw.head ?? '', ({ name }) => typeof name === 'string');
  const expires = raw.now + (raw.remainingMs ?? 0);
  const entries =
    raw.kind === 'string'
      ? [{ ...head, expires, since: head.since ?? expires - head.leaseMs, turn: 0 }]
      : (raw.entries ?? []).map((member) => parseEntry(key, member));
  if (raw.remainingMs === -1 || !entries.every(isEntry)) throw unreadable(key);

  const live = entries.filter((entry) => entry.expires > raw.now).sort((a, b) => a.turn - b.turn);
  const holders = live.filter(({ since }) => since !== undefined);
  return {
    head,
    state: describeRecord({ limit: head.limit, holders, waiters: [] }, live.length - holders.length),
  };
}

function parseEntry(key: string, member: string): Entry & { turn: number } {
  try {
    return JSON.parse(member.slice(member.indexOf('{')));
  } catch {
    throw unreadable(key);
  }
}

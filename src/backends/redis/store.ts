import { randomUUID } from 'node:crypto';
import { FORMAT_VERSION, unreadable } from '../../core/format.ts';
import { withTimeout } from '../../core/retry.ts';
import type { Change, Snapshot, Store, WriteResult } from '../../core/store.ts';
import type { Clock } from '../../util/clock.ts';
import type { Client } from './driver/client.ts';
import type { Connection } from './driver/connection.ts';
import { Script } from './driver/script.ts';
import { redisKey, resourceKey, scan, TOKEN_KEY } from './keys.ts';
import { CLOCK } from './lua/clock.ts';

/** `foreign` is the format version of a record that we cannot read, or 0. */
type Raw = Snapshot & { readonly foreign?: number };

const SNAPSHOT = `
${CLOCK}
local function snapshot(key)
  local kind = redis.call('TYPE', key).ok
  if kind == 'none' then return { now = now } end
  local fields = kind == 'hash' and redis.call('HMGET', key, 'v', 'body', 'version', 'writtenAt') or {}
  local stored = { body = fields[2], version = fields[3], writtenAt = tonumber(fields[4] or '') }
  if fields[1] == '${FORMAT_VERSION}' and stored.body and stored.version and stored.writtenAt then
    return { now = now, stored = stored }
  end
  return { foreign = tonumber(fields[1] or '') or 0 }
end
`;

const READ = new Script<Raw[]>(`
${SNAPSHOT}
local found = {}
for i, key in ipairs(KEYS) do found[i] = snapshot(key) end
return cjson.encode(found)
`);

const WRITE = new Script<{ readonly now: number; readonly refused?: Raw }>(`
${SNAPSHOT}
local key, expected, version, keep_ms, body = KEYS[1], unpack(ARGV)
local current = snapshot(key)
if current.foreign or (current.stored and current.stored.version or '') ~= expected then
  return cjson.encode({ refused = current })
end
if body then
  redis.call('HSET', key, 'v', ${FORMAT_VERSION}, 'body', body, 'version', version, 'writtenAt', now)
  if keep_ms == '' then redis.call('PERSIST', key) else redis.call('PEXPIREAT', key, now + keep_ms) end
else
  redis.call('DEL', key)
end
return cjson.encode({ now = now })
`);

/** The clock keeps tokens rising when a restart or a failover has lost the counter. */
const NEXT_TOKEN = new Script<number | null>(`
local time, last = redis.call('TIME'), redis.pcall('GET', KEYS[1]) or '0'
if type(last) == 'table' and not string.find(last.err, 'WRONGTYPE') then return last end
if type(last) == 'table' or not string.find(last, '^%d+$') or tonumber(last) >= 2 ^ 53 - 1 then return 'null' end
local token = string.format('%.0f', math.max(last + 1, time[1] * 1000000 + time[2]))
redis.call('SET', KEYS[1], token)
return token
`);

/** The recipes' records, as hashes, and the counter behind fencing tokens. */
export class RedisStore implements Store {
  readonly #clock: Clock;
  readonly #connection: Connection;
  readonly #replicas: number;

  constructor(clock: Clock, connection: Connection, replicas: number) {
    this.#clock = clock;
    this.#connection = connection;
    this.#replicas = replicas;
  }

  async read(key: string): Promise<Snapshot> {
    const [found] = await this.#ask((client) => readRecords(client, [redisKey(key)]));
    return { stored: found?.stored, now: found?.now ?? 0 };
  }

  write(key: string, expected: string | undefined, { body, keepMs }: Change): Promise<WriteResult> {
    const version = randomUUID();
    const args = [expected ?? '', version, keepMs === undefined ? '' : `${Math.ceil(keepMs)}`];
    if (body !== undefined) args.push(body);
    return this.#ask(async (client) => {
      const { reply, shortfall } = await WRITE.runReplicated(client, [redisKey(key)], args, this.#replicas);
      const { now, refused } = reply;
      if (refused) return { applied: false, current: check(client, redisKey(key), refused) };
      if (shortfall) throw shortfall;
      const stored = body === undefined ? undefined : { body, version, writtenAt: now };
      return { applied: true, current: { stored, now } };
    });
  }

  nextToken(): Promise<number> {
    return this.#ask(async (client) => {
      const { reply, shortfall } = await NEXT_TOKEN.runReplicated(client, [TOKEN_KEY], [], this.#replicas);
      if (reply === null) throw unreadable(client.prefix + TOKEN_KEY);
      if (shortfall) throw shortfall;
      return reply;
    });
  }

  scan(prefix: string): AsyncIterable<Snapshot & { key: string }> {
    return scan(this.#clock, this.#connection, prefix, readRecords);
  }

  async close(): Promise<void> {
    this.#connection.close();
  }

  #ask<T>(work: (client: Client) => Promise<T>): Promise<T> {
    return withTimeout(this.#clock, this.#connection.use(work));
  }
}

async function readRecords(client: Client, keys: readonly string[]): Promise<(Snapshot & { key: string })[]> {
  const found = await READ.run(client, keys);
  return keys.map((key, index) => ({ key: resourceKey(key), ...check(client, key, found[index] as Raw) }));
}

function check(client: Client, key: string, { foreign, stored, now }: Raw): Snapshot {
  if (foreign !== undefined) throw unreadable(client.prefix + key, foreign);
  return { stored, now };
}

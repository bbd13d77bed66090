import { randomUUID } from 'node:crypto';
import { FORMAT_VERSION, unreadable } from '../../core/format.ts';
import type { Change, Snapshot, Store, WriteResult } from '../../core/store.ts';
import { tokenCounter } from '../../kit/token-counter.ts';
import type { Call } from '../../util/coalesce.ts';
import type { RedisConnection } from './connection.ts';
import type { Client } from './driver/client.ts';
import { redisKey, TOKEN_KEY } from './keys.ts';
import { CLOCK } from './lua/clock.ts';
import { scan } from './scan.ts';
import { Script } from './script.ts';

/** `foreign` is set for a record that this release cannot read: its format version, or 0. */
type RawSnapshot = Snapshot & { readonly foreign?: number };

interface Write extends Change {
  readonly key: string;
  readonly expected: string | undefined;
  readonly version: string;
}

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

const READ = new Script<RawSnapshot[]>(`
${SNAPSHOT}
local found = {}
for i, key in ipairs(KEYS) do found[i] = snapshot(key) end
return cjson.encode(found)
`);

/** Takes four arguments for each key. A write with no new version is a deletion. */
const WRITE = new Script<{ readonly now: number; readonly conflict?: RawSnapshot }[]>(`
${SNAPSHOT}
local function write(key, expected, version, keep_ms, body)
  local current = snapshot(key)
  if current.foreign or (current.stored and current.stored.version or '') ~= expected then
    return { conflict = current }
  end
  if version == '' then
    redis.call('DEL', key)
  else
    redis.call('HSET', key, 'v', ${FORMAT_VERSION}, 'body', body, 'version', version, 'writtenAt', now)
    if keep_ms == '' then redis.call('PERSIST', key) else redis.call('PEXPIREAT', key, now + keep_ms) end
  end
  return { now = now }
end
local results = {}
for i, key in ipairs(KEYS) do results[i] = write(key, unpack(ARGV, 4 * i - 3, 4 * i)) end
return cjson.encode(results)
`);

/** Draws ARGV[1] tokens and returns the last. The clock keeps them rising after a restart or a failover has lost the counter. */
const DRAW_TOKENS = new Script<number | null>(`
local time, last = redis.call('TIME'), redis.pcall('GET', KEYS[1]) or '0'
if type(last) == 'table' and not string.find(last.err, 'WRONGTYPE') then return last end
if type(last) == 'table' or not string.find(last, '^%d+$') or last + ARGV[1] >= 2 ^ 53 then return 'null' end
local token = string.format('%.0f', math.max(last + 1, time[1] * 1000000 + time[2]) + ARGV[1] - 1)
redis.call('SET', KEYS[1], token)
return token
`);

/** The recipes' records, as hashes, and the counter behind fencing tokens. The calls of one tick go together. */
export class RedisStore implements Store {
  readonly read: (key: string) => Promise<Snapshot>;
  readonly nextToken: () => Promise<number>;
  readonly #write: (write: Write) => Promise<WriteResult>;
  readonly #connection: RedisConnection;

  constructor(connection: RedisConnection, replicas: number) {
    this.#connection = connection;
    this.read = connection.batched((key) => key, readAll);
    this.#write = connection.batched(
      ({ key }) => key,
      (client, calls) => writeAll(client, calls, replicas),
    );
    this.nextToken = tokenCounter((amount) =>
      connection.use((client) => drawTokens(client, amount, replicas)),
    );
  }

  write(key: string, expected: string | undefined, { body, keepMs }: Change): Promise<WriteResult> {
    return this.#write({ key, expected, body, keepMs, version: body === undefined ? '' : randomUUID() });
  }

  scan(prefix: string): AsyncIterable<Snapshot & { key: string }> {
    return scan(this.#connection, prefix, this.read);
  }

  close(): Promise<void> {
    return this.#connection.close();
  }
}

async function readAll(client: Client, calls: readonly Call<string, Snapshot>[]): Promise<void> {
  const keys = calls.map(({ input }) => redisKey(input));
  const { reply } = await READ.run(client, keys);
  for (const [index, call] of calls.entries()) {
    const { foreign, stored, now } = reply[index] as RawSnapshot;
    if (foreign === undefined) call.resolve({ stored, now });
    else call.reject(unreadable(client.prefix + keys[index], foreign));
  }
}

async function writeAll(
  client: Client,
  calls: readonly Call<Write, WriteResult>[],
  replicas: number,
): Promise<void> {
  const keys = calls.map(({ input }) => redisKey(input.key));
  const args = calls.flatMap(({ input: { expected = '', version, keepMs, body = '' } }) => [
    expected,
    version,
    keepMs === undefined ? '' : `${Math.ceil(keepMs)}`,
    body,
  ]);
  const { reply, shortfall } = await WRITE.run(client, keys, args, replicas);
  for (const [index, call] of calls.entries()) {
    const { now, conflict } = reply[index] as (typeof reply)[number];
    const { body, version } = call.input;
    const stored = body === undefined ? undefined : { body, version, writtenAt: now };
    if (conflict?.foreign !== undefined)
      call.reject(unreadable(client.prefix + keys[index], conflict.foreign));
    else if (conflict)
      call.resolve({ applied: false, current: { stored: conflict.stored, now: conflict.now } });
    else if (shortfall) call.reject(shortfall);
    else call.resolve({ applied: true, current: { stored, now } });
  }
}

async function drawTokens(client: Client, amount: number, replicas: number): Promise<number> {
  const { reply, shortfall } = await DRAW_TOKENS.run(client, [TOKEN_KEY], [`${amount}`], replicas);
  if (reply === null) throw unreadable(client.prefix + TOKEN_KEY);
  if (shortfall) throw shortfall;
  return reply;
}

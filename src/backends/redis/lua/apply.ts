import { FORMAT_VERSION } from '../../../core/format.ts';
import { conflicts, MODES } from '../../../core/modes.ts';
import type { Resource } from '../../../core/names.ts';
import type { Answer, Request } from '../../../engines/lease/protocol.ts';
import type { Client } from '../driver/client.ts';
import { Script } from '../driver/script.ts';
import { CHANNEL_PREFIX } from '../keys.ts';
import { CLOCK } from './clock.ts';
import { RECORD } from './record.ts';
import { RULES } from './rules.ts';

export type ScriptRequest =
  | Exclude<Request, { op: 'evict' }>
  | { readonly op: 'holders' }
  | { readonly op: 'evict'; readonly ids: unknown };

export type ScriptAnswer = Answer | { readonly is: 'holders'; readonly ids: unknown };

/** `true` says that an acquisition or a release met nobody else. */
export type Reply =
  | true
  | ScriptAnswer
  | { readonly is: 'unreadable'; readonly version?: number }
  | { readonly is: 'failed'; readonly message: string };

const RELEASE_ENDING = '"op":"release"}';

const CONFLICTS = MODES.map((mode) => {
  const rivals = MODES.filter((other) => conflicts(mode, other)).map((other) => `['${other}'] = true`);
  return `['${mode}'] = { ${rivals.join(', ')} }`;
});

/** Applies a request to each key. Where nobody else is involved it decodes nothing, and defines none of the rules. */
export const APPLY = new Script<Reply[]>(`
local function define_rules()
  local CONFLICTS = { ${CONFLICTS.join(', ')} }
  ${CLOCK}
  ${RECORD}
  ${RULES}
  return function(name, text)
    local request = cjson.decode(text)
    local ok, answer = pcall(step, name, request)
    if not ok then return cjson.encode(recover()) end
    for _, notice in ipairs(notices) do
      if notice.id ~= request.id then
        -- Only a hint, so a user who may not publish can still release.
        local channel = '${CHANNEL_PREFIX}' .. string.match(notice.id, '[^.]*')
        redis.pcall('PUBLISH', channel, notice.is .. ' ' .. notice.beat .. ' ' .. notice.id .. ';')
      end
    end
    return cjson.encode(answer)
  end
end

local replies, apply = {}, nil
for i = 1, #KEYS do
  local key, shortcut, request = KEYS[i], ARGV[2 * i - 1], ARGV[2 * i]
  local is_done = false
  if shortcut == 'release' then
    -- Unlike GET, MGET takes a sorted set for no value, and not for an error.
    local sole, length = redis.call('MGET', key)[1], #request - ${RELEASE_ENDING.length}
    is_done = sole and string.sub(sole, 1, length) == string.sub(request, 1, length) and redis.call('DEL', key)
  elseif shortcut ~= '' then
    local reply = redis.pcall('SET', key, request, 'NX', 'PX', shortcut)
    is_done = reply and reply.ok
  end
  if not is_done then apply = apply or define_rules() end
  replies[i] = is_done and 'true' or apply(key, request)
end
return '[' .. table.concat(replies, ',') .. ']'
`);

/**
 * A request's two arguments: its shortcut, and itself as JSON. An acquisition and its release begin alike, up to
 * their `op`, which is how the script knows the holder without decoding either.
 */
export function toArguments({ namespace, name }: Resource, request: ScriptRequest): [string, string] {
  const v = FORMAT_VERSION;
  if (request.op === 'release') return ['release', JSON.stringify({ v, id: request.id, op: 'release' })];
  if (request.op === 'acquire') {
    const { id, op, beat, mode, permits, limit, wait, owner, process, note } = request;
    const leaseMs = Math.ceil(request.leaseMs);
    const claim = {
      v,
      id,
      op,
      namespace,
      name,
      beat,
      mode,
      permits,
      limit,
      leaseMs,
      wait,
      owner,
      process,
      note,
    };
    return [`${leaseMs}`, JSON.stringify(claim)];
  }
  const leaseMs = request.op === 'renew' && request.leaseMs ? Math.ceil(request.leaseMs) : undefined;
  return ['', JSON.stringify({ ...request, leaseMs })];
}

/** The shortcut of one acquisition, without the cost of starting a script. Gives `null` if the key is in use. */
export function takeIfFree(
  client: Client,
  [key = '']: string[],
  [leaseMs = '', claim = '']: string[],
): Promise<unknown> {
  const spelt = client.spell(key);
  return client.send(['set', spelt, claim, 'nx', 'px', leaseMs], spelt);
}

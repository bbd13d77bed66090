import { FORMAT_VERSION } from '../../../core/format.ts';
import { conflicts, MODES } from '../../../core/modes.ts';
import type { Resource } from '../../../core/names.ts';
import type { Answer, Request } from '../../../engines/lease/messages.ts';
import type { Client } from '../driver/client.ts';
import { CHANNEL_PREFIX, redisKey } from '../keys.ts';
import { Script } from '../script.ts';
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

export type Acquire = Extract<Request, { op: 'acquire' }>;

const NEEDS_NO_ESCAPE = /^[\w.:/ -]*$/;
const BEFORE_ID = `{"v":${FORMAT_VERSION},"id":`;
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

local read_to = 0
local function next_line()
  local from = read_to + 1
  read_to = string.find(ARGV[1], '\\n', from, true)
  return string.sub(ARGV[1], from, read_to - 1)
end

local replies, apply = {}, nil
for i = 1, #KEYS do
  local key, shortcut, request = KEYS[i], next_line(), next_line()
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
 * A request as two lines of the script's one argument: its shortcut, and itself as JSON. Drivers spend more on an
 * argument than the script does on finding a line.
 */
export function toLines(resource: Resource, request: ScriptRequest): string {
  if (request.op === 'release') return `release\n${beginning(request.id)}${RELEASE_ENDING}\n`;
  if (request.op === 'acquire') return `${Math.ceil(request.leaseMs)}\n${toClaim(resource, request)}\n`;
  const leaseMs = request.op === 'renew' && request.leaseMs ? Math.ceil(request.leaseMs) : undefined;
  return `\n${JSON.stringify({ ...request, leaseMs })}\n`;
}

/** The shortcut of one acquisition, without the cost of starting a script. Resolves with `OK` unless the key is in use. */
export function takeIfFree(client: Client, resource: Resource, request: Acquire): Promise<unknown> {
  const key = client.keyArgument(redisKey(resource.key));
  const leaseMs = `${Math.ceil(request.leaseMs)}`;
  return client.send(['set', key, toClaim(resource, request), 'nx', 'px', leaseMs], key);
}

/** The JSON of an acquisition and of its release begin alike, which is how the script knows the holder without decoding either. */
function beginning(id: string): string {
  return `${BEFORE_ID}${json(id)},`;
}

function toClaim({ namespace, name }: Resource, request: Acquire): string {
  return `${beginning(request.id)}"op":"acquire","namespace":${json(namespace)},"name":${json(name)},${ending(request)}`;
}

let lastEnding: { readonly request: Acquire; readonly json: string } | undefined;

/** The fields of an acquisition that follow its name. They are nearly always those of the one before. */
function ending(request: Acquire): string {
  if (!lastEnding || !haveSameTerms(lastEnding.request, request)) {
    const { beat, mode, permits, limit, resize, wait, owner, process, note } = request;
    const leaseMs = Math.ceil(request.leaseMs);
    const terms = { beat, mode, permits, limit, resize, leaseMs, wait, owner, process, note };
    lastEnding = { request, json: JSON.stringify(terms).slice(1) };
  }
  return lastEnding.json;
}

function haveSameTerms(a: Acquire, b: Acquire): boolean {
  return (
    a.beat === b.beat &&
    a.mode === b.mode &&
    a.permits === b.permits &&
    a.limit === b.limit &&
    a.resize === b.resize &&
    a.leaseMs === b.leaseMs &&
    a.wait === b.wait &&
    a.owner === b.owner &&
    a.process === b.process &&
    a.note === b.note
  );
}

function json(value: unknown): string {
  if (value === '') return '""';
  return typeof value === 'string' && NEEDS_NO_ESCAPE.test(value) ? `"${value}"` : JSON.stringify(value);
}

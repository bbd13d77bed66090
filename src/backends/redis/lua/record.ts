import { FORMAT_VERSION } from '../../../core/format.ts';

/**
 * How a lock is kept. Until it is contested or converted it is a string: the request that took it. After that it is
 * a sorted set whose scores are all 0, which makes one key serve as several ordered indexes:
 *
 *     head JSON                 the name, the limit, and tallies of the entries
 *     entry ID JSON
 *     expires TIME ID
 *     holder TURN ID
 *     converter TURN ID
 *     waiter MODE TURN ID
 *
 * So a request reads and writes a few members, however many there are. Entries are replaced and never changed.
 */
export const RECORD = `
local key, head, stored_head, sole, is_inflated
local stored_as = {}

-- What to answer if this request raises an error. Unless a command has failed, the record is to blame.
local failure

local function call(...)
  local reply = redis.pcall(...)
  if type(reply) == 'table' and reply.err then
    failure = { is = 'failed', message = reply.err }
    error(reply.err)
  end
  return reply
end

local function members(prefix, count)
  return call('ZRANGEBYLEX', key, '[' .. prefix, '(' .. prefix .. '\\255', 'LIMIT', 0, count)
end

local function sortable(number)
  return string.format('%015d', number)
end

local function find(id)
  local member = members('entry ' .. id .. ' {', 1)[1]
  if not member then return nil end
  local entry = cjson.decode(string.match(member, '{.*'))
  stored_as[entry] = member
  return entry.id == id and entry or nil
end

local function entries_named_by(found)
  for i, member in ipairs(found) do found[i] = assert(find(string.match(member, '.* (.*)'))) end
  return found
end

-- The first entries of an index, or with a count of -1 all of them.
local function entries(index, count)
  return entries_named_by(members(index .. ' ', count))
end

local function lapsed()
  return entries_named_by(call('ZRANGEBYLEX', key, '[expires ', '(expires ' .. sortable(now + 1)))
end

local function first_expiry_besides(id)
  for _, member in ipairs(members('expires ', 2)) do
    local expires, other = string.match(member, ' (%d+) (.*)')
    if other ~= id then return tonumber(expires) end
  end
end

local function count(tally, mode, change)
  local total = (tally[mode] or 0) + change
  tally[mode] = total > 0 and total or nil
end

-- Counts an entry in or out, and returns its members.
local function account(entry, change)
  local place = sortable(entry.turn) .. ' ' .. entry.id
  local expiry = 'expires ' .. sortable(entry.expires) .. ' ' .. entry.id
  if not entry.since then
    head.waiters = head.waiters + change
    count(head.queued, entry.mode, change)
    return { stored_as[entry], expiry, 'waiter ' .. entry.mode .. ' ' .. place }
  end
  head.permits = head.permits + change * entry.permits
  count(head.held, entry.mode, change)
  count(head.claimed, entry.wants or entry.mode, change)
  if entry.wants then head.converters = head.converters + change end
  return { stored_as[entry], expiry, 'holder ' .. place, entry.wants and 'converter ' .. place }
end

local function add(entry)
  stored_as[entry] = 'entry ' .. entry.id .. ' ' .. cjson.encode(entry)
  local args = {}
  for i, member in ipairs(account(entry, 1)) do args[2 * i - 1], args[2 * i] = '0', member end
  call('ZADD', key, unpack(args))
  return entry
end

local function remove(entry)
  call('ZREM', key, unpack(account(entry, -1)))
end

-- A change to false clears the field.
local function replace(entry, changes)
  local changed = {}
  for field, value in pairs(entry) do changed[field] = value end
  for field, value in pairs(changes) do changed[field] = value or nil end
  remove(entry)
  return add(changed)
end

local function next_turn()
  head.turn = head.turn + 1
  return head.turn
end

local function new_entry(claim, expires, since)
  return {
    id = claim.id, beat = claim.beat, mode = claim.mode, permits = claim.permits, leaseMs = claim.leaseMs,
    owner = claim.owner, process = claim.process, note = claim.note,
    expires = expires, since = since, turn = next_turn(),
  }
end

local function new_head(claim)
  return {
    v = ${FORMAT_VERSION}, namespace = claim.namespace, name = claim.name, limit = claim.limit,
    turn = 0, permits = 0, waiters = 0, converters = 0, held = {}, claimed = {}, queued = {},
  }
end

local function decode(text)
  local record = cjson.decode(text)
  if record.v ~= ${FORMAT_VERSION} then failure.version = tonumber(record.v) end
  assert(record.v == ${FORMAT_VERSION} and type(record.name) == 'string')
  return record
end

local function load_sole()
  local text, remaining = call('GET', key), call('PTTL', key)
  local claim = decode(text)
  assert(remaining >= 0 and claim.op == 'acquire' and CONFLICTS[claim.mode])
  assert(claim.id and claim.beat and claim.permits and claim.leaseMs)
  claim.since = claim.since or now + remaining - claim.leaseMs
  sole = { claim = claim, text = text, remaining = remaining }
end

-- Keeps the beginning by which a release knows its holder.
local function renew_sole(beat, lease)
  local claim, beginning = sole.claim, string.match(sole.text, '^.-"op":"acquire",')
  claim.v, claim.id, claim.op, claim.beat, claim.leaseMs = nil, nil, nil, beat, lease
  -- A full server refuses a SET only as a script's first write.
  call('PEXPIREAT', key, now + lease)
  call('SET', key, beginning .. string.sub(cjson.encode(claim), 2), 'XX', 'PX', lease)
end

local function inflate()
  head = new_head(sole.claim)
  call('DEL', key)
  is_inflated = true
  add(new_entry(sole.claim, now + sole.remaining, sole.claim.since))
end

local function load(name, request)
  key, stored_head, sole, is_inflated, failure = name, nil, nil, false, { is = 'unreadable' }
  local kind = call('TYPE', key).ok
  if kind == 'none' then
    head = new_head(request)
  elseif kind == 'string' then
    load_sole()
  else
    assert(kind == 'zset')
    stored_head = members('head ', 1)[1]
    head = decode(string.sub(stored_head, 6))
  end
end

local function save()
  if head.waiters == 0 and not next(head.held) then return call('DEL', key) end
  local text = 'head ' .. cjson.encode(head)
  if text ~= stored_head then
    if stored_head then call('ZREM', key, stored_head) end
    call('ZADD', key, '0', text)
  end
  -- Even if nothing has changed: a WAIT that follows covers what others wrote only once we have written too.
  local last = call('ZREVRANGEBYLEX', key, '(expires \\255', '[expires ', 'LIMIT', 0, 1)[1]
  call('PEXPIREAT', key, tonumber(string.match(last, '%d+')))
end

-- A user who may use strings but not sorted sets must not destroy the lock that they found.
local function recover()
  if is_inflated then redis.pcall('SET', key, sole.text, 'PX', sole.remaining + 1) end
  return failure
end
`;

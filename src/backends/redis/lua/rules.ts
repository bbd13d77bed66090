import { MAX_WAITERS } from '../../../engines/lease/messages.ts';

/** The lease engine's `step`, rule for rule. A differential test holds the two together. */
export const RULES = `
local notices

local function notify(is, entry)
  notices[#notices + 1] = { is = is, id = entry.id, beat = entry.beat }
end

-- Whether any mode in a tally conflicts with this one, not counting one entry in own_mode.
local function clashes(mode, tally, own_mode)
  for other, total in pairs(tally) do
    if CONFLICTS[mode][other] and total > (other == own_mode and 1 or 0) then return true end
  end
  return false
end

local function admits(entry, earlier)
  if head.limit then return not next(earlier) and head.permits + entry.permits <= head.limit end
  return not clashes(entry.mode, head.claimed) and not clashes(entry.mode, earlier)
end

local function converters()
  return head.converters > 0 and entries('converter', -1) or {}
end

-- Once a waiter is passed over, so is every later one of its mode: only the first of each mode needs a look.
local function first_waiter(passed_over)
  local first
  for mode in pairs(head.queued) do
    local waiter = not passed_over[mode] and assert(entries('waiter ' .. mode, 1)[1])
    if waiter and (not first or waiter.turn < first.turn) then first = waiter end
  end
  return first
end

local function promote()
  for _, holder in ipairs(converters()) do
    if not clashes(holder.wants, head.held, holder.mode) then
      notify('converted', replace(holder, { mode = holder.wants, wants = false }))
    end
  end
  local passed_over = {}
  for waiter in first_waiter, passed_over do
    if admits(waiter, passed_over) then
      notify('granted', replace(waiter, { since = now, turn = next_turn() }))
    else
      passed_over[waiter.mode] = 1
    end
  end
end

local function blocked(is, id)
  local holders, expires = entries('holder', 2), first_expiry_besides(id)
  local other = holders[1] and holders[1].id == id and 2 or 1
  return { is = is, holder = holders[other] and holders[other].owner, retryInMs = expires and expires - now }
end

local function status(entry)
  if not entry then return { is = 'gone' } end
  if not entry.since then return blocked('waiting', entry.id) end
  if entry.wants then return blocked('converting', entry.id) end
  return { is = 'held', mode = entry.mode, leaseMs = entry.leaseMs }
end

local function find_holder(id)
  local entry = find(id)
  return entry and entry.since and entry
end

local function would_deadlock(holder, mode)
  for _, other in ipairs(converters()) do
    if other.id ~= holder.id and CONFLICTS[mode][other.mode] and CONFLICTS[other.wants][holder.mode] then
      return true
    end
  end
  return false
end

local function wake_waiters()
  local waiters = entries('waiter', -1)
  table.sort(waiters, function(a, b) return a.turn < b.turn end)
  for _, entry in ipairs(converters()) do notify('hastened', entry) end
  for _, entry in ipairs(waiters) do notify('hastened', entry) end
end

local function resize(limit)
  head.limit = limit
  local waiters = entries('waiter', -1)
  table.sort(waiters, function(a, b) return a.turn < b.turn end)
  for _, waiter in ipairs(waiters) do
    if waiter.permits > limit then
      remove(waiter)
      notify('hastened', waiter)
    end
  end
  promote()
end

local ops = {}

function ops.acquire(request)
  local known, expires = find(request.id), now + request.leaseMs
  if known then
    if request.beat <= known.beat then return status(known) end
    return status(replace(known, { beat = request.beat, leaseMs = request.leaseMs, expires = expires }))
  end
  if not next(head.held) then head.limit = request.limit end
  if request.resize and request.limit and head.limit ~= request.limit then resize(request.limit) end
  if head.limit ~= request.limit then return { is = 'mismatch', limit = head.limit or 0 } end
  if admits(request, head.queued) then return status(add(new_entry(request, expires, now))) end
  if request.wait and head.waiters < ${MAX_WAITERS} then return status(add(new_entry(request, expires))) end
  return blocked('busy', request.id)
end

function ops.check(request)
  return status(find(request.id))
end

function ops.renew(request)
  local holder = find_holder(request.id)
  if not holder then return { is = 'gone' } end
  local beat, lease = request.beat or holder.beat + 1, request.leaseMs or holder.leaseMs
  if beat <= holder.beat then return status(holder) end

  local mode = request.mode or holder.mode
  local is_blocked = clashes(mode, head.held, holder.mode)
  local is_deadlock = request.wait and would_deadlock(holder, mode)
  local renewed = replace(holder, {
    beat = beat, leaseMs = lease, expires = now + lease,
    mode = is_blocked and holder.mode or mode,
    wants = is_blocked and request.wait and not is_deadlock and mode or false,
  })
  promote()
  if lease < holder.leaseMs then wake_waiters() end
  if not is_blocked then return status(renewed) end
  return is_deadlock and { is = 'deadlock' } or blocked('converting', request.id)
end

function ops.resume(request)
  local holder = find_holder(request.from)
  if holder then
    replace(holder, { id = request.id, beat = 0, owner = request.owner, process = request.process or false })
  end
  return ops.renew({ id = request.id, beat = request.beat })
end

function ops.note(request)
  local holder = find_holder(request.id)
  return status(holder and replace(holder, { note = request.note }))
end

function ops.release(request)
  local entry = find(request.id)
  if not entry then return { is = 'gone' } end
  remove(entry)
  promote()
  return { is = 'released' }
end

-- An eviction asks who holds and then names them, so that if a driver resends it their successors are spared.
function ops.holders()
  local ids = {}
  for i, holder in ipairs(entries('holder', -1)) do ids[i] = holder.id end
  return { is = 'holders', ids = ids }
end

function ops.evict(request)
  local evicted = 0
  for _, id in ipairs(request.ids) do
    local holder = find_holder(id)
    if holder then
      remove(holder)
      notify('evicted', holder)
      evicted = evicted + 1
    end
  end
  promote()
  return { is = 'evicted', count = evicted }
end

-- Most renewals meet nobody and change no mode, and the lock can stay a string.
local function only_extends(request, claim)
  return request.op == 'renew' and request.id == claim.id and request.mode == claim.mode
    and request.leaseMs and (request.beat or 0) > claim.beat
end

local function step(name, request)
  notices = {}
  load(name, request)
  if sole and sole.remaining > 0 and only_extends(request, sole.claim) then
    renew_sole(request.beat, request.leaseMs)
    return { is = 'held', mode = request.mode, leaseMs = request.leaseMs }
  end
  if sole then inflate() end
  local gone = lapsed()
  for _, entry in ipairs(gone) do remove(entry) end
  -- Otherwise the last request has left nobody who could be granted.
  if #gone > 0 or head.converters > 0 then promote() end
  local answer = ops[request.op](request)
  save()
  return answer
end
`;

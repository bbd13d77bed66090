// Servers: redis

import assert from 'node:assert/strict';
import { after, test } from 'node:test';
import fc from 'fast-check';
import { Redis } from 'ioredis';
import { connectionTo, endpointOfSend } from '../../../src/backends/redis/endpoint.ts';
import { redisKey } from '../../../src/backends/redis/keys.ts';
import { RedisProtocol } from '../../../src/backends/redis/protocol.ts';
import { MODES } from '../../../src/core/modes.ts';
import { toResource } from '../../../src/core/names.ts';
import { describeRecord } from '../../../src/engines/lease/index.ts';
import { formatNotices, MAX_WAITERS } from '../../../src/engines/lease/messages.ts';
import { EMPTY, step } from '../../../src/engines/lease/step.ts';
import { Clock } from '../../../src/util/clock.ts';
import { startRedis } from '../../support/servers/redis.ts';

const client = new Redis((await startRedis()).url);
after(() => client.disconnect());

/** Goes before the real script: time comes from a key, expiry follows it, and messages go into a list. */
const VIRTUAL_TIME = `
local real, virtual = redis, tonumber(redis.call('GET', 'now'))
local deadline = tonumber(real.call('GET', 'deadline') or 0)
if deadline <= virtual then real.call('DEL', KEYS[1]) end
local function call(name, key, ...)
  local args = { ... }
  if name == 'TIME' then return { math.floor(virtual / 1000), virtual % 1000 * 1000 } end
  if name == 'PTTL' then return deadline - virtual end
  if name == 'PEXPIREAT' then return real.call('SET', 'deadline', args[1]) end
  if name == 'PUBLISH' then return real.call('RPUSH', 'messages', key .. ' ' .. args[1]) end
  if name ~= 'SET' then return real.call(name, key, ...) end
  return real.call('SET', key, args[1], args[2]) and real.call('SET', 'deadline', virtual + args[4])
end
local redis = { call = call, pcall = call }
`;

/** Runs a lone command as it was sent, so that the plain SET of an uncontended acquisition is on virtual time too. */
const PLAIN_COMMAND = 'return redis.call(ARGV[1], KEYS[1], unpack(ARGV, 2))';

const digests = new Map<string, string>();
let lastDigest = '';
let takenBySet = 0;

async function sendOnVirtualTime([name, first, ...args]: string[]) {
  if (name === 'set') {
    const isTaken = await client.eval(VIRTUAL_TIME + PLAIN_COMMAND, 1, first, 'SET', ...args);
    if (isTaken) takenBySet++;
    return isTaken ? 'OK' : null;
  }
  if (name === 'eval') digests.set(lastDigest, await client.script('LOAD', VIRTUAL_TIME + first));
  else lastDigest = first;
  return client.call('evalsha', digests.get(lastDigest) ?? first, ...args);
}

const clock = new Clock();
const connection = connectionTo(endpointOfSend(sendOnVirtualTime, ''), clock);
const protocol = new RedisProtocol({ clock }, { address: 'nobody' }, connection, 0);
const resource = toResource('x', '', 'lock');
const answersSeen = new Set<string>();

/** Feeds each request to both, and compares the answer, the notices, the record and its expiry. */
async function compare(moves) {
  await client.flushall();
  let [record, now] = [EMPTY, 1_800_000_000_000];
  for (const { elapsedMs, request } of moves) {
    now += elapsedMs;
    // An id is never given to two entries.
    const isTaken = (id) => [...record.holders, ...record.waiters].some((entry) => entry.id === id);
    if (request.op === 'resume' && isTaken(request.id) && isTaken(request.from)) continue;
    const expected = step(record, request, now);
    record = expected.record;
    answersSeen.add(expected.answer.is);
    for (const { is } of expected.notices) answersSeen.add(`notice of ${is}`);

    const [, answer] = await Promise.all([client.set('now', now), protocol.apply(resource, request)]);
    const [state, messages, , deadline, exists] = await Promise.all([
      protocol.inspect(resource),
      client.lrange('messages', 0, -1),
      client.del('messages'),
      client.get('deadline'),
      client.exists(redisKey(resource.key)),
    ]);
    assert.deepEqual(answer, JSON.parse(JSON.stringify(expected.answer)));
    assert.deepEqual(
      messages,
      expected.notices.map((notice) => `holdfast:${notice.id.split('.')[0]} ${formatNotices([notice])}`),
    );
    assert.deepEqual(state, describeRecord(record));
    const expiries = [...record.holders, ...record.waiters].map(({ expires }) => expires);
    assert.equal(exists ? Number(deadline) : -Infinity, Math.max(...expiries));
  }
}

const maybe = (arbitrary) => fc.option(arbitrary, { nil: undefined, freq: 3 });
const anyId = fc.constantFrom('a.1', 'a.10', 'a.2', 'b.1', 'b.2', 'c.1');
/** An acquisition's first request has the number 1, and only that is tried with a plain SET. */
const beat = fc.oneof(fc.constant(1), fc.integer({ min: 1, max: 12 }), fc.integer({ min: 2, max: 12 }));
const leaseMs = fc.constantFrom(100, 300, 1000, 5000);
const label = { owner: fc.constantFrom('ann', 'b "ö" {🔒}\\/\0\n'), process: maybe(fc.constant('host:1')) };
const mostly = fc.constantFrom(true, true, true, false);

function moves({
  id = anyId,
  mode,
  wanted = mode,
  permits = fc.constant(1),
  limit = fc.constant(undefined),
  resize = fc.constant(undefined),
}) {
  const op = (name, weight, fields = {}) => ({
    weight,
    arbitrary: fc.record({ op: fc.constant(name), ...fields }, { noNullPrototype: true }),
  });
  const note = maybe(fc.constant('entry a.1 {'));
  const request = fc.oneof(
    op('acquire', 10, { id, beat, mode, permits, limit, resize, leaseMs, wait: mostly, note, ...label }),
    op('renew', 10, {
      id,
      beat: maybe(fc.integer({ min: 1, max: 12 })),
      leaseMs: maybe(leaseMs),
      mode: maybe(wanted),
      wait: maybe(mostly),
    }),
    op('release', 4, { id }),
    op('note', 2, { id, note: fc.constantFrom('', 'step "2" {🔒}\n') }),
    op('check', 2, { id }),
    op('resume', 1, { id, from: id, beat, ...label }),
    op('evict', 1),
  );
  const elapsedMs = fc.constantFrom(0, 0, 0, 1, 50, 100);
  return fc.array(fc.record({ elapsedMs, request }), { minLength: 40, maxLength: 60 });
}

const WORLDS = {
  'all seven modes': { mode: fc.constantFrom(...MODES) },
  'readers and writers': { mode: fc.constantFrom('shared', 'shared', 'update', 'exclusive') },
  'holders that convert': {
    mode: fc.constantFrom('intent-shared', 'shared'),
    wanted: fc.constantFrom('shared', 'intent-exclusive', 'exclusive', 'exclusive'),
  },
  'a mutex that is seldom contested': {
    mode: fc.constant('exclusive'),
    id: fc.constantFrom('a.1', 'a.1', 'a.1', 'b.1'),
  },
  'a semaphore': {
    mode: fc.constant('shared'),
    permits: fc.integer({ min: 1, max: 3 }),
    limit: fc.constantFrom(3, 3, 3, 3, 4),
  },
  'a semaphore that is resized': {
    mode: fc.constant('shared'),
    permits: fc.integer({ min: 1, max: 3 }),
    limit: fc.constantFrom(3, 3, 5),
    resize: maybe(mostly),
  },
};

for (const [title, world] of Object.entries(WORLDS)) {
  test(`the Lua agrees with step on ${title}`, async () => {
    // A failure prints its seed. The last is new in each run.
    for (const seed of [20_260_101, 7, 424_242, Date.now()])
      await fc.assert(fc.asyncProperty(moves(world), compare), { seed, numRuns: 7 });
  });
}

test('the Lua agrees with step on a full queue', () => {
  const claim = {
    op: 'acquire',
    beat: 1,
    mode: 'exclusive',
    permits: 1,
    leaseMs: 1000,
    wait: true,
    owner: 'o',
  };
  const arrivals = Array.from({ length: MAX_WAITERS + 3 }, (_, n) => ({ ...claim, id: `p${n}.1` }));
  return compare([
    ...arrivals.map((request) => ({ elapsedMs: 1, request })),
    { elapsedMs: 900, request: { op: 'check', id: 'p200.1' } },
  ]);
});

test('the Lua agrees with step on two readers that both convert', () => {
  const claim = { op: 'acquire', beat: 1, mode: 'shared', permits: 1, leaseMs: 1000, wait: true, owner: 'o' };
  const convert = { op: 'renew', beat: 2, mode: 'exclusive', wait: true };
  const requests = [claim, convert].flatMap((request) => ['a.1', 'b.1'].map((id) => ({ ...request, id })));
  const endings = [{ op: 'renew', id: 'b.1', leaseMs: 500 }, { op: 'release', id: 'b.1' }, { op: 'evict' }];
  return compare([...requests, ...endings].map((request) => ({ elapsedMs: 1, request })));
});

test('the Lua agrees with step on a limit that shrinks below what a waiter wants', () => {
  const claim = { op: 'acquire', beat: 1, mode: 'shared', limit: 4, leaseMs: 1000, wait: true, owner: 'o' };
  const requests = [
    { ...claim, id: 'a.1', permits: 1 },
    { ...claim, id: 'b.1', permits: 4 },
    { ...claim, id: 'c.1', permits: 1 },
    { ...claim, id: 'd.1', permits: 1, limit: 2, resize: true, wait: false },
    { op: 'check', id: 'b.1' },
  ];
  return compare(requests.map((request) => ({ elapsedMs: 1, request })));
});

test('those runs met the plain SET, every answer and every notice', () => {
  assert.ok(takenBySet > 0);
  const answers = [
    'busy',
    'converting',
    'deadlock',
    'evicted',
    'gone',
    'held',
    'mismatch',
    'released',
    'waiting',
  ];
  const notices = ['converted', 'evicted', 'granted', 'hastened'].map((is) => `notice of ${is}`);
  assert.deepEqual(answersSeen, new Set([...answers, ...notices]));
});

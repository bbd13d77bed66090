import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { conflicts, MODES } from '../../../src/core/modes.ts';
import { toResource } from '../../../src/core/names.ts';
import { decode, encode } from '../../../src/engines/lease/codec.ts';
import { MAX_WAITERS } from '../../../src/engines/lease/messages.ts';
import { EMPTY, step } from '../../../src/engines/lease/step.ts';

const resource = toResource('job', 'shop', 'lock');
const id = fc.constantFrom(...'abcdef');
const leaseMs = fc.constantFrom(100, 1000);
const mode = fc.constantFrom(...MODES);
const acquisition = (changes) => ({
  op: 'acquire',
  beat: 1,
  mode: 'exclusive',
  permits: 1,
  limit: undefined,
  leaseMs: 1000,
  wait: true,
  owner: 'me',
  ...changes,
});

function requestsFor(limit) {
  const terms = limit
    ? { mode: fc.constant('shared'), permits: fc.integer({ min: 1, max: limit }) }
    : { mode };
  const acquire = fc
    .record({ id, leaseMs, wait: fc.boolean(), ...terms })
    .map((changes) => acquisition({ ...changes, limit }));
  return fc.oneof(
    { weight: 6, arbitrary: acquire },
    {
      weight: 3,
      arbitrary: fc.record({ op: fc.constant('renew'), id, leaseMs, wait: fc.boolean(), mode: terms.mode }),
    },
    { weight: 3, arbitrary: fc.record({ op: fc.constantFrom('release', 'check'), id }) },
    { weight: 1, arbitrary: fc.constant({ op: 'evict' }) },
  );
}

const histories = fc
  .constantFrom(undefined, undefined, 3)
  .chain((limit) =>
    fc.array(fc.tuple(fc.constantFrom(0, 0, 1, 60, 600), requestsFor(limit)), { maxLength: 40, size: 'max' }),
  );

/** Checks every step of many random histories. */
function always(title, check) {
  test(title, () => {
    const holds = fc.property(histories, (history) => {
      let [before, now, beat] = [EMPTY, 0, 0];
      for (const [elapsedMs, partial] of history) {
        now += elapsedMs;
        const request = { ...partial, beat: ++beat };
        const outcome = step(before, request, now);
        check({ before, request, now, ...outcome });
        before = outcome.record;
      }
    });
    fc.assert(holds, { seed: 1, numRuns: 300 });
  });
}

const ids = (entries) => entries.map((entry) => entry.id);
const permitsOf = (entries) => entries.reduce((sum, { permits }) => sum + permits, 0);

always('holders never conflict, nor exceed the limit', ({ record: { holders, limit } }) => {
  if (limit) assert.ok(permitsOf(holders) <= limit);
  for (const a of holders) for (const b of holders) assert.ok(a === b || !conflicts(a.mode, b.mode));
});

always(
  'a live entry goes only by its own release, or a holder by eviction',
  ({ before, request, now, record }) => {
    const kept = ids([...record.holders, ...record.waiters]);
    for (const entry of [...before.holders, ...before.waiters]) {
      const mayGo =
        entry.expires <= now ||
        request.op === 'evict' ||
        (request.op === 'release' && request.id === entry.id);
      assert.ok(mayGo || kept.includes(entry.id));
    }
  },
);

always('nothing that has lapsed is kept or renewed', ({ before, request, now, record, answer }) => {
  assert.ok([...record.holders, ...record.waiters].every(({ expires }) => expires > now));
  const isLive = [...before.holders, ...before.waiters].some(
    (entry) => entry.id === request.id && entry.expires > now,
  );
  if (request.op === 'renew' && !isLive) assert.equal(answer.is, 'gone');
});

always(
  'the first waiter has a holder in its way',
  ({
    record: {
      holders,
      waiters: [first],
      limit,
    },
  }) => {
    if (!first) return;
    assert.ok(
      limit
        ? permitsOf([...holders, first]) > limit
        : holders.some((holder) => conflicts(first.mode, holder.wants ?? holder.mode)),
    );
  },
);

always('a newcomer passes no waiter that it conflicts with', ({ before, request, record, answer }) => {
  const isNew = request.op === 'acquire' && !ids([...before.holders, ...before.waiters]).includes(request.id);
  if (!isNew || answer.is !== 'held') return;
  assert.ok(record.waiters.every((waiter) => !record.limit && !conflicts(waiter.mode, request.mode)));
});

always('a waiter that is granted by another request is told', ({ before, request, record, notices }) => {
  const promoted = ids(record.holders).filter((id) => id !== request.id && ids(before.waiters).includes(id));
  for (const id of promoted) assert.ok(notices.some((notice) => notice.is === 'granted' && notice.id === id));
});

always('a repeated request changes nothing', ({ request, now, record }) => {
  if (request.op !== 'evict') assert.equal(step(record, request, now).record, record);
});

always('a record is stored and read back whole', ({ before, now, record }) => {
  const { body } = encode(resource, before, record);
  if (body === undefined) return assert.deepEqual(record, EMPTY);
  const { namespace, name, ...read } = decode(resource.key, { body, version: '1', writtenAt: now });
  // An id that lapses and comes straight back keeps its old `since`, and real ids never come back.
  const plain = (value) =>
    JSON.parse(JSON.stringify(value, (key, field) => (key === 'since' ? undefined : field)));
  assert.deepEqual(plain(read), plain(record));
});

test('the queue is capped, and whoever finds it full is told busy', () => {
  let record = EMPTY;
  for (let i = 0; i <= MAX_WAITERS; i++) record = step(record, acquisition({ id: `${i}` }), 0).record;
  assert.equal(record.waiters.length, MAX_WAITERS);
  assert.deepEqual(step(record, acquisition({ id: 'late' }), 0).answer, {
    is: 'busy',
    holder: 'me',
    retryInMs: 1000,
  });
});

test('format 1 of the record is written and read as it was released', () => {
  const body =
    '{"v":1,"namespace":"shop","name":"job","holders":[{"id":"a","beat":1,"mode":"exclusive","permits":1,"leaseMs":1000,"owner":"me","expires":6000,"since":5000}],' +
    '"waiters":[{"beat":1,"mode":"shared","permits":1,"leaseMs":1000,"owner":"you","id":"b"}]}';
  const held = step(EMPTY, acquisition({ id: 'a' }), 5000).record;
  const queued = step(held, acquisition({ id: 'b', mode: 'shared', owner: 'you' }), 5200).record;
  assert.deepEqual(JSON.parse(encode(resource, held, queued).body), JSON.parse(body));
  const { holders, waiters } = decode(resource.key, { body, version: '1', writtenAt: 5200 });
  assert.deepEqual([holders[0].expires, waiters[0].expires], [6000, 6200]);
});

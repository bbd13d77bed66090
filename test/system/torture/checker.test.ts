import assert from 'node:assert/strict';
import { test } from 'node:test';
import { tempFolder } from '../../support/servers/process.ts';
import { check } from './checker.ts';
import { History } from './history.ts';
import { drawSvg, drawText } from './timeline.ts';
import { torture } from './torture.ts';

const LEASE_MS = 100;

const hold = (worker, from, to, details = {}) => ({
  type: 'hold',
  id: `${worker} ${from}`,
  worker,
  name: 'a',
  mode: 'exclusive',
  requestedAt: from,
  from,
  to,
  ...details,
});
const permits = (worker, permits) => hold(worker, 0, 10, { mode: 'permit', permits, limit: 3 });
const write = (value, accepted = true) => ({ type: 'write', name: 'a', value, accepted, at: 0 });
const reset = (worker, at) => ({
  type: 'fault',
  kind: 'link reset',
  worker,
  from: at,
  to: at,
  endsHolds: true,
});

function broken(...entries) {
  const history = new History();
  for (const entry of entries) history.record(entry);
  return check(history, LEASE_MS).violations.map(({ rule }) => rule);
}

test('holds may follow each other, but conflicting ones may not overlap', () => {
  assert.deepEqual(broken(hold('w1', 0, 10), hold('w2', 10, 20), hold('w3', 5, 15, { name: 'b' })), []);
  assert.deepEqual(broken(hold('w1', 0, 10, { mode: 'shared' }), hold('w2', 5, 20, { mode: 'update' })), []);
  assert.deepEqual(broken(hold('w1', 0, 10), hold('w2', 5, 5, { mode: 'shared' })), ['exclusion']);
  assert.deepEqual(broken(hold('w1', 0, 10, { mode: 'update' }), hold('w1', 5, 20, { mode: 'update' })), [
    'exclusion',
  ]);
});

test('permits may add up to the limit', () => {
  assert.deepEqual(broken(permits('w1', 2), permits('w2', 1)), []);
  assert.deepEqual(broken(permits('w1', 2), permits('w2', 1), permits('w3', 1)), ['exclusion']);
});

test('only a holder whose own session was ended may overlap, and only for a lease', () => {
  const next = hold('w2', 20, 30);
  assert.deepEqual(broken(hold('w1', 0, 100), reset('w1', 10), next), []);
  assert.deepEqual(broken(hold('w1', 0, 120), reset('w1', 10), next), ['exclusion']);
  assert.deepEqual(broken(hold('w1', 0, 100), reset('w1', 25), next), ['exclusion']);
  assert.deepEqual(broken(hold('w1', 15, 100), reset('w1', 10), next), ['exclusion']);
  assert.deepEqual(broken(hold('w1', 0, 100), reset('w3', 10), next), ['exclusion']);
});

test('tokens must rise', () => {
  assert.deepEqual(
    broken(hold('w1', 0, 1, { token: 5 }), hold('w2', 2, 3), hold('w1', 4, 5, { token: 6 })),
    [],
  );
  assert.deepEqual(broken(hold('w1', 0, 1, { token: 5 }), hold('w2', 2, 3, { token: 5 })), ['fencing']);
});

test('an accepted write must build on the one before', () => {
  assert.deepEqual(broken(write(1), write(1, false), write(2)), []);
  assert.deepEqual(broken(write(1), write(1)), ['lost write']);
});

test('a lingering grant may have been ended before its holder asked for it', () => {
  const next = hold('w2', 20, 30);
  assert.deepEqual(broken(hold('w1', 15, 100, { mayBeReused: true }), reset('w1', 10), next), []);
  assert.deepEqual(broken(hold('w1', 15, 120, { mayBeReused: true }), reset('w1', 10), next), ['exclusion']);
});

test('sibling calls of a re-entrant hold take turns, and share its token', () => {
  const call = (parent, from, to, token = 7) => ({
    type: 'nested call',
    parent,
    name: 'a',
    from,
    to,
    token,
    outerToken: 7,
  });
  assert.deepEqual(broken(call('p', 0, 10), call('p', 10, 20), call('child', 12, 15)), []);
  assert.deepEqual(broken(call('p', 0, 10), call('p', 9, 20)), ['re-entrancy']);
  assert.deepEqual(broken(call('p', 0, 10, 8)), ['re-entrancy']);
});

test('DEADLOCK goes only to a wait in a cycle, and to one wait of each', () => {
  const wait = (worker, [holds, wants], from, to, isVictim = false) => ({
    type: 'nested wait',
    id: worker,
    worker,
    holds,
    wants,
    from,
    to,
    isVictim,
  });
  const victim = wait('w1', 'ab', 0, 10, true);
  assert.deepEqual(broken(victim, wait('w2', 'ba', 5, 11)), []);
  assert.deepEqual(broken(victim, wait('w2', 'ba', 5, 30, true), wait('w3', 'ab', 12, 31)), []);
  assert.deepEqual(broken(victim), ['deadlock']);
  const [unfinished, kill] = [
    wait('w2', 'ba', -300, undefined),
    (at) => ({ ...reset('w2', at), kind: 'killed' }),
  ];
  assert.deepEqual(broken(victim, unfinished, kill(5)), []);
  assert.deepEqual(broken(victim, unfinished, kill(-200)), ['deadlock']);
  assert.deepEqual(broken(victim, wait('w2', 'ba', 11, 20)), ['deadlock']);
  assert.deepEqual(broken(victim, wait('w2', 'ab', 5, 11), wait('w3', 'bc', 5, 11)), ['deadlock']);
  assert.deepEqual(broken(victim, wait('w2', 'ba', 5, 11, true)), ['deadlock']);
});

test('a stall keeps a lease up to maxStall and not for ever, unless a fault or a busy machine interferes', () => {
  const stall = (details = {}) => ({
    type: 'stall',
    worker: 'w1',
    name: 'a',
    from: 1000,
    to: 1150,
    maxStallMs: 200,
    lagMs: 0,
    hasLease: true,
    wasKept: false,
    ...details,
  });
  assert.deepEqual(broken(stall({ wasKept: true }), stall({ to: 1300 }), stall({ lagMs: 50 })), []);
  assert.deepEqual(broken(stall({ to: 1400, wasKept: true })), ['stall']);
  assert.deepEqual(broken(stall({ to: 1400, wasKept: true, hasLease: false })), []);
  assert.deepEqual(broken(stall({ to: 1400, hasLease: false })), ['stall']);
  assert.deepEqual(broken(stall(), reset('w1', 950)), []);
  const excused = [...Array(8).fill(stall()), reset('w1', 950)];
  assert.deepEqual(broken(...excused), ['stall']);
  assert.deepEqual(broken(...excused, stall({ wasKept: true })), []);
  assert.deepEqual(broken(stall(), { ...reset('w2', 1100), isShared: true }), []);
  assert.deepEqual(broken(stall(), reset('w1', 500), reset('w2', 1100)), ['stall']);
});

test('a drain leaves the holder alone, waits for it, and refuses everybody else', () => {
  const drain = (details = {}, outcomes = {}) => ({
    type: 'drain',
    worker: 'w1',
    from: 0,
    to: 30,
    drainMs: 20,
    graceMs: 100,
    workEndedAt: 25,
    ...details,
    outcomes: { waiter: 'CLOSED', newcomer: 'CLOSED', nested: 'done', ...outcomes },
  });
  assert.deepEqual(broken(drain(), drain({ abortedAt: 20 }, { nested: 'CLOSED' })), []);
  assert.deepEqual(broken(drain({ workEndedAt: undefined, to: 120 })), []);
  assert.deepEqual(broken(drain({ abortedAt: 10 })), ['drain']);
  assert.deepEqual(broken(drain({ workEndedAt: undefined })), ['drain']);
  for (const outcomes of [{ waiter: 'done' }, { newcomer: 'done' }, { nested: 'CLOSED' }])
    assert.deepEqual(broken(drain({}, outcomes)), ['drain']);
});

test('once has one result, and its work does not start again after that is stored', () => {
  const result = (result, from, to, details = {}) => ({
    type: 'once result',
    worker: 'w1',
    name: 'a',
    result,
    from,
    to,
    ...details,
  });
  const work = (id, requestedAt, at, details = {}) => ({
    type: 'once work',
    id,
    worker: 'w2',
    name: 'a',
    requestedAt,
    at,
    wasHeld: true,
    ...details,
  });
  const ran = result('x', 0, 20, { workEndedAt: 10 });
  assert.deepEqual(
    broken(work('failed', 0, 1, { hasThrown: true }), work('x', 0, 5), ran, result('x', 3, 25)),
    [],
  );
  assert.deepEqual(broken(ran, result('y', 30, 40)), ['once']);
  assert.deepEqual(broken(ran, ran), ['once']);
  assert.deepEqual(broken(work('x', 0, 5, { hasThrown: true }), result('x', 30, 40)), ['once']);
  assert.deepEqual(broken(result('x', 0, 20), work('y', 21, 22)), ['once']);

  const waiter = work('y', 5, 22);
  assert.deepEqual(broken(ran, waiter), ['once']);
  // The first caller may have lost its lock while its result was on the way to the store.
  assert.deepEqual(broken(ran, waiter, reset('w1', 15)), []);
  assert.deepEqual(broken({ ...ran, to: 200 }, work('y', 5, 150)), []);
});

const grant =
  (by, limit) =>
  (from, to, permits = 1, clockErrorMs = 0) => ({
    type: 'grant',
    by,
    name: 'a',
    permits,
    limit,
    perMs: 100,
    clockErrorMs,
    from,
    to,
  });

test('starts under a cooldown are at least that far apart', () => {
  const start = grant('cooldown', 1);
  assert.deepEqual(broken(start(0, 5), start(95, 100), start(195, 200)), []);
  assert.deepEqual(broken(start(0, 5), start(90, 99)), ['cooldown']);
  assert.deepEqual(broken(start(0, 5, 1, 2), start(90, 99, 1, 2)), []);
  // A call that was slow to return may have been recorded long before it did, or long after it began.
  assert.deepEqual(broken(start(0, 150), start(149, 151)), []);
});

test('no window of a rate limiter has more permits than the limit', () => {
  const take = grant('rate limiter', 3);
  assert.deepEqual(broken(take(0, 1, 2), take(50, 51), take(100, 101, 2), take(150, 151)), []);
  assert.deepEqual(broken(take(0, 1, 2), take(50, 51), take(100, 101, 3)), ['rate limiter']);
  assert.deepEqual(broken(take(0, 1, 3), { ...take(0, 1, 3), name: 'b' }, grant('cooldown', 1)(0, 1)), []);
});

test('a guarded value loses no update, repeats none, and never goes back', () => {
  const state = (count, writer, from, details = {}) => ({
    type: 'guarded state',
    name: 'a',
    count,
    writer,
    from,
    to: from + 10,
    ...details,
  });
  const rejected = (writer) => ({ type: 'rejected update', writer, outcome: 'LOST' });
  const first = state(1, 'x', 0, { version: 'v1' });
  assert.deepEqual(
    broken(
      first,
      state(0, 'nobody', 5),
      rejected('z'),
      state(2, 'y', 20, { version: 'v2', expectedCount: 1 }),
    ),
    [],
  );
  for (const entry of [
    state(1, 'y', 20),
    state(2, 'x', 20),
    state(0, 'nobody', 11),
    state(2, 'y', 20, { version: 'v1' }),
    state(2, 'y', 20, { expectedCount: 0 }),
    rejected('x'),
  ])
    assert.deepEqual(broken(first, entry), ['guarded value'], JSON.stringify(entry));
});

test('whatever was seen to go wrong is a violation', () => {
  for (const rule of ['stuck', 'left behind', 'unhandled error', 'wrong outcome']) {
    assert.deepEqual(broken({ type: 'problem', rule, message: '', at: 0 }), [rule]);
  }
});

test('a run of real processes catches a broken back end, and draws the violation', async () => {
  const url = `file://${tempFolder('torture')}?engine=lease`;
  const target = { url, servers: [], leaseMs: 300, remains: async () => [] };
  const { history, violations, leaseMs } = await torture(target, {
    seconds: 120,
    seed: 1,
    flaw: 'no renewal',
    stopAt: 'exclusion',
  });
  const violation = violations.find(({ rule }) => rule === 'exclusion');
  assert.ok(violation, 'the checker found no overlap');
  assert.match(drawText(history, violation, leaseMs), /w\d holds [ab] +\|.*█.*\^ exclusion/s);
  assert.match(drawSvg(history, violation, leaseMs), /^<svg.*<rect.*<\/svg>\n$/s);
});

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

test('whatever was seen to go wrong is a violation', () => {
  for (const rule of ['stuck', 'left behind', 'unhandled error']) {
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

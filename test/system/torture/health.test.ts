import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { Archive } from './archive.ts';
import { check } from './checker.ts';
import { checkLosses, checkPace, Health } from './health.ts';
import type { Fault, Hold } from './history.ts';
import { isSplitBrain } from './split-brain.ts';

const LEASE_MS = 600;

const fault = (kind: string, worker: string | undefined, from: number, to: number, details = {}): Fault => ({
  type: 'fault',
  kind,
  worker,
  from,
  to,
  ...details,
});
const hold = (worker: string, name: string, from: number, to: number): Hold => ({
  type: 'hold',
  id: `${worker} ${name} ${from}`,
  worker,
  name,
  mode: 'exclusive',
  requestedAt: from,
  from,
  to,
});

function healthOf(entries) {
  const health = new Health();
  for (const entry of entries) health.record(entry);
  return health;
}

describe('a loss by w1 at 5000', () => {
  const loss = { type: 'loss', worker: 'w1', message: 'the lock was lost', at: 5000 };
  const starved = (process, lastedMs, at) => ({ type: 'starvation', process, lastedMs, at });
  const isViolation = (faults: Fault[], ...starvations) =>
    checkLosses(healthOf([loss, ...starvations]), faults, LEASE_MS).violations.length === 1;

  test('is explained by a fault of its own or of the server, until two leases after it', () => {
    assert.equal(isViolation([]), true);
    assert.equal(isViolation([fault('link silent', 'w1', 4000, Infinity)]), false);
    assert.equal(isViolation([fault('crashed', undefined, 3000, 3800)]), false);
    assert.equal(isViolation([fault('crashed', undefined, 3000, 3799)]), true);
    assert.equal(isViolation([fault('stopped', 'w1', 5001, 6000)]), true);
  });

  test("is not explained by a moved clock, or by another worker's fault unless that blocks the store", () => {
    assert.equal(isViolation([fault('clock moved', 'w1', 4900, 4900)]), true);
    assert.equal(isViolation([fault('stopped', 'w2', 4000, 5000)]), true);
    assert.equal(isViolation([fault('stopped', 'w2', 4000, 5000, { isShared: true })]), false);
  });

  test('is explained if it, the relays or the server were starved for a third of the last lease', () => {
    assert.equal(isViolation([], starved('w1', 100, 4600), starved('w1', 100, 4900)), false);
    assert.equal(isViolation([], starved('relays', 300, 5100)), false);
    assert.equal(isViolation([], starved('server', 200, 4700)), false);
    assert.equal(isViolation([], starved('w1', 199, 4900)), true);
    assert.equal(isViolation([], starved('w1', 1000, 4500)), true);
    assert.equal(isViolation([], starved('w2', 600, 5000)), true);
    assert.equal(checkLosses(healthOf([loss, starved('w1', 600, 5000)]), [], LEASE_MS).starved, 1);
  });
});

test('each worker must regain a quarter of its calm pace, for as long as that was measured', () => {
  // One count a second: two of calm, one of faults, and then the recovery.
  const slowWorkers = (counts: Record<string, number[]>) => {
    const entries = Object.entries(counts).flatMap(([worker, each]) =>
      each.map((done, index) => ({ type: 'progress', worker, done, at: (index + 1) * 1000 })),
    );
    const violations = checkPace(healthOf(entries), { from: 0, to: 2000 }, { from: 3000, to: 7000 });
    return violations.map(({ message }) => message.match(/w\d/)[0]);
  };
  assert.deepEqual(slowWorkers({ w1: [100, 100, 0, 0, 0, 25, 25] }), []);
  assert.deepEqual(slowWorkers({ w1: [100, 100, 0, 40, 0, 25, 24] }), ['w1']);
  assert.deepEqual(slowWorkers({ w1: [100, 100, 900, 0, 0, 0, 0, 900] }), ['w1']);
  assert.deepEqual(slowWorkers({ w1: [100, 100, 0, 900, 900], w2: [100, 100] }), ['w2']);
});

test('tokens may be out of order only between holds that overlap in a failover which may forget grants', () => {
  const lossy = fault('planned failover', undefined, 100, 200, { endsHolds: true });
  const isExcused = (holds: Hold[], ...faults: Fault[]) =>
    isSplitBrain({ rule: 'fencing', message: '', at: 0, holds }, faults);
  const overlapping = [hold('w1', 'a', 110, 130), hold('w2', 'a', 120, 140)];
  assert.equal(isExcused(overlapping, lossy), true);
  assert.equal(isExcused(overlapping, { ...lossy, endsHolds: false }), false);
  assert.equal(isExcused(overlapping, { ...lossy, kind: 'crashed' }), false);
  assert.equal(isExcused(overlapping, { ...lossy, from: 0, to: 100 }), false);
  assert.equal(isExcused([hold('w1', 'a', 110, 120), hold('w2', 'a', 120, 140)], lossy), false);
});

test('an archive keeps the holds of one name together, and loses none', () => {
  const archive = new Archive();
  const add = (entry: Hold) => archive.add(entry.name, entry);
  for (let index = 0; index < 40_000; index++) add(hold('w1', `rush-${index % 1000}`, index, index + 1));
  add(hold('w2', 'rush-7', 7.5, 7.6));
  const parts = [...archive.drain([fault('killed', 'w3', 0, 1)])];
  assert.equal(parts.flatMap(({ holds }) => [...holds.keys()]).length, 40_001);
  assert.ok(parts.every(({ holds, faults }) => holds.size < 4000 && faults.length === 1));
  const violations = parts.flatMap((part) => check(part, LEASE_MS).violations);
  assert.deepEqual(
    violations.map(({ rule, at }) => [rule, at]),
    [['exclusion', 7.5]],
  );
});

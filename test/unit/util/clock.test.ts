import assert from 'node:assert/strict';
import { syncBuiltinESMExports } from 'node:module';
import os from 'node:os';
import { test } from 'node:test';
import { keepAlive } from '../../../src/util/keep-alive.ts';
import { systemTime } from '../../../src/util/time.ts';

const HOUR_MS = 3_600_000;

/** How far our time moves when the wall clock and the system's uptime jump. */
function jump(t, wallMs, uptimeMs) {
  const time = systemTime();
  const before = time.now();
  const [wall, up] = [Date.now(), os.uptime()];
  t.mock.method(Date, 'now', () => wall + wallMs);
  t.mock.method(os, 'uptime', () => up + uptimeMs / 1000);
  syncBuiltinESMExports();
  const after = time.now();
  t.mock.restoreAll();
  syncBuiltinESMExports();
  return Math.round((after - before) / HOUR_MS);
}

test('time spent suspended counts against a lease', (t) => {
  assert.equal(jump(t, HOUR_MS, HOUR_MS), 1);
});

test('a step of the wall clock does not', (t) => {
  assert.equal(jump(t, HOUR_MS, 0), 0);
  assert.equal(jump(t, -HOUR_MS, 0), 0);
});

test('timers that fell due during a suspend fire on waking, and so do new ones', {
  timeout: 20_000,
}, async (t) => {
  const time = systemTime();
  const ringAt = (timeMs: number) => keepAlive.during(new Promise<void>((ring) => time.at(timeMs, ring)));
  const earlier = ringAt(time.now() + HOUR_MS);
  jump(t, 2 * HOUR_MS, 2 * HOUR_MS);
  const dueAt = time.now() + 5;
  await Promise.all([earlier, ringAt(dueAt)]);
  assert.ok(time.now() >= dueAt);
});

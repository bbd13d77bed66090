import assert from 'node:assert/strict';
import { test } from 'node:test';
import { connect, createLocks, LockError } from '../../../src/index.ts';
import { loadDriver } from '../../../src/kit/driver.ts';
import { collect, fails, pending, staysPending } from '../../../src/testing/rig/expect.ts';

const work = () => assert.fail('the work must not run');

const REFUSALS: [RegExp, (locks) => unknown][] = [
  [/name is empty/, (locks) => locks.mutex('')],
  [/name must be a string/, (locks) => locks.mutex(undefined)],
  [/name must be a string/, (locks) => locks.mutex(42)],
  [/1025 bytes, and the limit is 1024/, (locks) => locks.mutex('x'.repeat(1025))],
  [/1026 bytes/, (locks) => locks.mutex('é'.repeat(513))],
  [/lone surrogate/, (locks) => locks.mutex('\ud800')],
  [/signed 64-bit/, (locks) => locks.mutex({ native: 2n ** 63n })],
  [/signed 32-bit/, (locks) => locks.mutex({ native: [2 ** 31, 0] })],
  [/did you mean "exclusive"/, (locks) => locks.lock('a', 'exclusiv')],
  [/limit must be a whole number/, (locks) => locks.semaphore('a', { limit: 0 })],
  [/limit must be a whole number/, (locks) => locks.semaphore('a', { limit: 1.5 })],
  [/limit must be a whole number/, (locks) => locks.semaphore('a')],
  [/has a limit of 2/, (locks) => locks.semaphore('a', { limit: 2 }).acquire({ permits: 3 })],
  [/not a semaphore/, (locks) => locks.mutex('a').acquire({ permits: 2 })],
  [/twice/, (locks) => locks.all([locks.lock('a', 'shared'), locks.lock('a', 'intent-exclusive')]).run(work)],
  [/did you mean "timeout"/, (locks) => locks.mutex('a').run(work, { timout: 5 })],
  [/unknown option "cooldown"/, (locks) => locks.mutex('a').run(work, { cooldown: 5 })],
  [/timeout "30" has no unit/, (locks) => locks.mutex('a').run(work, { timeout: '30' })],
  [/lease must be at least 10ms/, (locks) => locks.mutex('a').acquire({ lease: 0 })],
  [/lease must be at most 365d/, (locks) => locks.mutex('a').acquire({ lease: Infinity })],
  [/note is too long/, (locks) => locks.mutex('a').acquire({ note: 'x'.repeat(1025) })],
  [/signal must be an AbortSignal/, (locks) => locks.mutex('a').acquire({ signal: new AbortController() })],
  [/must be a function/, (locks) => locks.mutex('a').run()],
  [/options must be an object/, (locks) => locks.mutex('a').acquire(5000)],
  [/did you mean "namespace"/, () => connect('memory:', { nameSpace: 'a' })],
  [/at most half of the lease/, () => connect('memory:', { lease: '1s', margin: '600ms' })],
  [/for a URL use connect/, () => createLocks('memory:')],
];

test('bad input is refused, with its cause, before anything is locked', async () => {
  const locks = await connect('memory:');
  for (const [cause, call] of REFUSALS)
    assert.match((await fails('INVALID', () => call(locks))).message, cause);
  assert.deepEqual(await collect(locks.list()), []);
  await locks.close();
});

test('a missing driver gives the line that installs it', async () => {
  const error = await fails('UNAVAILABLE', loadDriver('example', 'no-such-driver'));
  assert.match(error.message, /npm install no-such-driver$/);
  assert.ok(error instanceof LockError && error instanceof Error);
});

test('a wait, a lease and a maxHold may be longer than a timer can count', async () => {
  const locks = await connect('memory:');
  const long = 2 ** 33;
  const held = await locks.mutex('a').acquire({ lease: long, maxHold: long });
  const waiter = pending(locks.mutex('a').acquire({ timeout: long }));
  await staysPending(waiter);
  assert.equal(await held.release(), true);
  assert.equal((await waiter.result).isHeld(), true);
  await locks.close();
});

import assert from 'node:assert/strict';
import { type TestContext, test } from 'node:test';
import { memory } from '../../../src/backends/memory/index.ts';
import { EMPTY, stepAll } from '../../../src/engines/lease/step.ts';
import { createLocks } from '../../../src/index.ts';
import { fails, isBusy, isFree, times } from '../../../src/testing/rig/expect.ts';
import { settle } from '../../support/virtual-time.ts';

function setUp(t: TestContext) {
  const backend = memory();
  const [a, b] = [createLocks(backend), createLocks(backend)];
  t.after(() => Promise.all([a.close(), b.close()]));
  return { a, b };
}

test('a greater limit lets in those who were waiting', async (t) => {
  const { a, b } = setUp(t);
  await a.semaphore('x', { limit: 1 }).acquire();
  const waiter = a.semaphore('x', { limit: 1 }).acquire();
  await settle();
  await isBusy(b.semaphore('x', { limit: 2, resize: true }));
  assert.ok((await waiter).isHeld());
});

test('a smaller limit evicts nobody, and admits nobody until there is room', async (t) => {
  const { a, b } = setUp(t);
  const holds = await times(3, () => a.semaphore('x', { limit: 3 }).acquire());
  const smaller = b.semaphore('x', { limit: 2, resize: true });
  await isBusy(smaller);
  assert.equal((await a.inspect('x')).limit, 2);
  assert.equal(await holds[0].release(), true);
  await isBusy(smaller);
  assert.equal(await holds[1].release(), true);
  await isFree(b.semaphore('x', { limit: 2 }));
});

test('a waiter who wants more than the new limit is refused, and blocks nobody', async (t) => {
  const { a, b } = setUp(t);
  await a.semaphore('x', { limit: 4 }).acquire();
  const refused = fails('INVALID', a.semaphore('x', { limit: 4 }).acquire({ permits: 4 }));
  await settle();
  await isFree(b.semaphore('x', { limit: 2, resize: true }));
  assert.match((await refused).message, /limit of 2, not 4/);
});

test('resize must be a boolean, and is only for semaphores', async (t) => {
  const { a } = setUp(t);
  await fails('INVALID', () => a.semaphore('x', { limit: 1, resize: 'yes' as never }));
  await fails('INVALID', () => a.mutex('x', { resize: true } as never));
});

test('a note that would overfill the record is refused, and the hold is kept', () => {
  const claim = { op: 'acquire', id: 'a.1', beat: 1, mode: 'shared', permits: 1, leaseMs: 1000, owner: 'o' };
  const notes = ['x'.repeat(1000), 'short'].map((note) => ({ op: 'note', id: 'a.1', note }));
  const { answers, record } = stepAll(EMPTY, [claim, ...notes] as never, 0, { maxBytes: 500 });
  assert.deepEqual(
    [answers.map(({ is }) => is), record.holders[0]?.note],
    [['held', 'full', 'held'], 'short'],
  );
});

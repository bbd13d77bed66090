import assert from 'node:assert/strict';
import { mock, test } from 'node:test';
import { connect, type Held } from '../../../src/index.ts';
import { oncePerTick, runCoordinator } from '../../../src/integrations/cron/index.ts';
import { deferred } from '../../support/virtual-time.ts';

/** A croner job whose next run is always the same, so that every call belongs to one tick. */
const cronerJob = { nextRun: () => new Date('2100-01-01') };

test('a job that throws has used its tick, and its own caller gets the error', async () => {
  await using locks = await connect('memory:');
  const job = mock.fn(() => Promise.reject(new Error('no mail server')));
  const tick = oncePerTick(locks, 'throws', job);
  await assert.rejects(tick(cronerJob), /no mail server/);
  await tick(cronerJob);
  assert.equal(job.mock.callCount(), 1);
});

test('other replicas do not wait for a running job, and a drain does', async () => {
  const [first, second] = await Promise.all([connect('memory://slow'), connect('memory://slow')]);
  const [started, finish] = [deferred<Held>(), deferred()];
  const running = oncePerTick(first, 'slow', (held) => {
    started.resolve(held);
    return finish.promise;
  })(cronerJob);
  const held = await started.promise;
  await oncePerTick(second, 'slow', () => assert.fail('it ran twice'))(cronerJob);

  const closing = first.close({ drain: '1m' });
  assert.equal(held.signal.aborted, false);
  finish.resolve();
  await Promise.all([running, closing]);
  await oncePerTick(second, 'slow', () => assert.fail('it ran twice'))(cronerJob);
  await second.close();
});

test("a job's result need not be JSON", async () => {
  await using locks = await connect('memory:');
  assert.equal(await oncePerTick(locks, 'bigint', () => 1n, { every: '1h' })(), undefined);
});

test('the coordinator elects one caller for each key, and rejects when it cannot tell', async () => {
  const locks = await connect('memory:');
  const coordinator = runCoordinator(locks);
  const answers = await Promise.all(['a', 'a', 'a', 'b'].map((key) => coordinator.shouldRun(key, 1)));
  assert.deepEqual(answers, [true, false, false, true]);
  assert.equal(await coordinator.shouldRun('a', 1), false);
  await locks.close();
  await assert.rejects(coordinator.shouldRun('c', 1), { code: 'CLOSED' });
});

test('bad input is refused with its cause', async () => {
  await using locks = await connect('memory:');
  const job = () => assert.fail('it ran');
  const refusals: [RegExp, () => unknown][] = [
    [/what connect\(\) resolves to/, () => runCoordinator(Promise.resolve(locks) as never)],
    [/name must be text/, () => oncePerTick(locks, '', job)],
    [/must be a function/, () => oncePerTick(locks, 'job', { every: '1s' } as never)],
    [/every/, () => oncePerTick(locks, 'job', job, { every: 0 })],
    [/did you mean "keep"/, () => oncePerTick(locks, 'job', job, { kep: 1 } as never)],
    [/schedule is unknown.* set every/, () => oncePerTick(locks, 'job', job)()],
  ];
  for (const [message, call] of refusals)
    await assert.rejects(async () => call(), { code: 'INVALID', message });
});

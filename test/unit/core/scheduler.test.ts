import assert from 'node:assert/strict';
import { test } from 'node:test';
import { permanentError, transientError } from '../../../src/core/errors.ts';
import { type Admission, Scheduler, URGENT } from '../../../src/core/scheduler.ts';
import { deferred, settle, track, VirtualTime } from '../../support/virtual-time.ts';

function setUp(maxInFlight: number) {
  const time = new VirtualTime();
  const scheduler = new Scheduler(time.clock, maxInFlight);
  const sent: string[] = [];
  const ask = (name: string, admission?: Admission) => {
    const answer = deferred();
    const outcome = track(scheduler.run(() => sent.push(name) && answer.promise, admission));
    return { ...answer, outcome };
  };
  return { time, scheduler, sent, ask };
}

test('requests beyond the limit are sent in order as others settle', async () => {
  const { sent, ask } = setUp(2);
  const [a, b, c] = ['a', 'b', 'c', 'd', 'e'].map((name) => ask(name));
  assert.deepEqual(sent, ['a', 'b']);
  b.resolve();
  a.reject(new Error('refused'));
  await settle();
  assert.deepEqual(sent, ['a', 'b', 'c', 'd']);
  c.resolve('answer');
  await settle();
  assert.deepEqual([a.outcome.error.message, c.outcome.value], ['refused', 'answer']);
});

test('urgent requests pass those that hang, are bounded too, and go first', async () => {
  const { sent, ask } = setUp(1);
  const hung = ask('hung');
  ask('queued');
  const [first, second] = [ask('renew 1', URGENT), ask('renew 2', URGENT)];
  assert.deepEqual(sent, ['hung', 'renew 1']);
  hung.resolve();
  first.resolve();
  await settle();
  assert.deepEqual(sent.slice(2), ['renew 2']);
  second.resolve();
  await settle();
  assert.deepEqual(sent.slice(3), ['queued']);
});

test('a queued request that is no longer wanted is not sent, and takes no place', async () => {
  const { sent, ask } = setUp(1);
  const first = ask('first');
  const unwanted = ask('unwanted', { isWanted: () => false });
  ask('wanted', { isWanted: () => true });
  first.resolve();
  await settle();
  assert.deepEqual(sent, ['first', 'wanted']);
  assert.equal(unwanted.outcome.error.transient, true);
});

test('requests that throw at once free their places, however many are queued', async () => {
  const { scheduler, ask } = setUp(1);
  const first = ask('first');
  const error = new Error('broken');
  const broken = () => {
    throw error;
  };
  const calls = Array.from({ length: 20_000 }, () => track(scheduler.run(broken)));
  first.resolve();
  assert.equal(await scheduler.run(async () => 'last'), 'last');
  assert.ok(calls.every((call) => call.error === error));
});

test('only an answer during a backlog is progress', async () => {
  const { time, scheduler, ask } = setUp(2);
  const alone = ask('alone');
  const stuck = ask('stuck');
  alone.resolve();
  await time.advance(10);
  assert.equal(scheduler.lastProgressAt, -Infinity);

  const [silent, refused] = [ask('silent'), ask('refused'), ask('last')];
  silent.reject(transientError('no answer'));
  await time.advance(10);
  assert.equal(scheduler.lastProgressAt, -Infinity);
  refused.reject(permanentError('refused'));
  await settle();
  assert.deepEqual([scheduler.lastProgressAt, stuck.outcome.state], [20, 'pending']);
});

test('a limit on silence moves with progress, but not past its latest time', async () => {
  const { time, scheduler } = setUp(1);
  const firedAt: number[] = [];
  const fire = () => firedAt.push(time.now());
  scheduler.afterSilence(0, 100, fire);
  scheduler.afterSilence(0, 100, fire, 130);
  const cancel = scheduler.afterSilence(0, 100, fire);
  await time.advance(60);
  scheduler.noteProgress();
  await time.advance(60);
  cancel();
  await time.advance(1000);
  assert.deepEqual([firedAt, time.timerCount], [[130, 160], 0]);
});

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { permanentError, transientError } from '../../../src/core/errors.ts';
import { AGAIN, blocked } from '../../../src/core/poll.ts';
import { QUICK_RETRIES } from '../../../src/core/retry.ts';
import { Wait } from '../../../src/core/wait.ts';
import { deferred, settle, track, VirtualTime } from '../../support/virtual-time.ts';

/** Polls with each of `results` in turn, and then the last for ever. Errors are thrown. */
function poll(timeoutMs: number, results: unknown[], signal?: AbortSignal) {
  const time = new VirtualTime();
  const wait = new Wait(time.clock, timeoutMs, signal);
  const attemptsAt: number[] = [];
  const undone: unknown[] = [];
  const attempt = async () => {
    const result = results[attemptsAt.push(time.now()) - 1] ?? results.at(-1);
    if (result instanceof Error) throw result;
    return result;
  };
  const outcome = track(
    wait.race(
      () => wait.poll(attempt),
      async (late) => undone.push(late),
    ),
  );
  return { time, wait, attemptsAt, undone, outcome };
}

test('it pauses as long as each busy answer says, and not at all after AGAIN', async () => {
  const { time, wait, attemptsAt, outcome } = poll(Infinity, [
    blocked(100, 'web-1'),
    AGAIN,
    blocked(30),
    'won',
  ]);
  await time.advance(1000);
  assert.deepEqual([attemptsAt, outcome.value, wait.holder], [[0, 100, 100, 130], 'won', 'web-1']);
  assert.equal(time.timerCount, 0);
});

test('a try asks once, and a wait returns null at its deadline', async () => {
  const once = poll(0, [blocked(100)]);
  await settle();
  assert.deepEqual([once.attemptsAt, once.outcome.value], [[0], null]);

  const { time, attemptsAt, outcome } = poll(250, [blocked(100)]);
  await time.advance(249);
  assert.equal(outcome.state, 'pending');
  await time.advance(1);
  assert.deepEqual([attemptsAt, outcome.value, time.timerCount], [[0, 100, 200], null, 0]);
});

test('a wake ends the pause, even one that came while the attempt was in flight', async () => {
  const answer = deferred();
  const { time, wait, attemptsAt, outcome } = poll(Infinity, [answer.promise, blocked(Infinity), 'won']);
  wait.wake();
  answer.resolve(blocked(Infinity));
  await time.advance(500);
  wait.wake();
  await settle();
  assert.deepEqual([attemptsAt, outcome.value], [[0, 0, 500], 'won']);
});

test('transient errors back off up to a second, and the last is thrown at the deadline', async () => {
  const down = transientError('down');
  const { time, attemptsAt, outcome } = poll(20_000, [down]);
  await time.advance(20_000);
  const pauses = attemptsAt.slice(1).map((at, index) => at - attemptsAt[index]);
  assert.ok(pauses[0] <= 20 && pauses.at(-1) >= 500 && Math.max(...pauses) <= 1000, `${pauses}`);
  assert.equal(outcome.error, down);
});

test('an outage after a busy answer is an error, and never "busy"', async () => {
  const down = transientError('down');
  const { time, outcome } = poll(500, [blocked(100), down]);
  await time.advance(1000);
  assert.equal(outcome.error, down);
});

test('a try gets only a few retries, and a permanent error none', async () => {
  for (const [error, attempts] of [
    [transientError('down'), QUICK_RETRIES + 1],
    [permanentError('wrong password'), 1],
  ]) {
    const { time, attemptsAt, outcome } = poll(0, [error]);
    await time.advance(5000);
    assert.deepEqual([attemptsAt.length, outcome.error], [attempts, error]);
  }
});

test('an abort stops the loop, and a win that comes later is undone', async () => {
  for (const late of [blocked(1), AGAIN, 'won']) {
    const controller = new AbortController();
    const answer = deferred();
    const { time, attemptsAt, undone, outcome } = poll(Infinity, [answer.promise], controller.signal);
    controller.abort('stop');
    await time.advance(1000);
    assert.equal(outcome.error, 'stop');
    answer.resolve(late);
    await time.advance(1000);
    assert.deepEqual([attemptsAt.length, undone], [1, late === 'won' ? ['won'] : []]);
  }
});

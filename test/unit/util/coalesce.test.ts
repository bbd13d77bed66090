import assert from 'node:assert/strict';
import { test } from 'node:test';
import { type CoalesceOptions, coalesce, coalesceAll } from '../../../src/util/coalesce.ts';
import { deferred, settle, track } from '../../support/virtual-time.ts';

/** Doubles numbers in batches, each of which waits for the test to answer it. */
function doubler(options?: CoalesceOptions) {
  const batches: number[][] = [];
  const answers: ReturnType<typeof deferred>[] = [];
  const double = coalesceAll(async (inputs: number[]) => {
    batches.push(inputs);
    answers.push(deferred());
    await answers.at(-1).promise;
    return inputs.map((input) => input * 2);
  }, options);
  return { double, batches, answers };
}

test('the calls of one tick are one batch, and a later call never joins it', async () => {
  const { double, batches, answers } = doubler();
  const first = Promise.all([double(1), double(2)]);
  await settle();
  const second = double(3);
  await settle();
  assert.deepEqual(batches, [[1, 2], [3]]);
  for (const answer of answers) answer.resolve();
  assert.deepEqual([await first, await second], [[2, 4], 6]);
});

test('a full batch is sent at once', async () => {
  const { double, batches } = doubler({ maxSize: 2 });
  for (const input of [1, 2, 3]) void double(input);
  assert.deepEqual(batches, [[1, 2]]);
  await settle();
  assert.deepEqual(batches, [[1, 2], [3]]);
});

test('calls beyond maxInFlight wait in order, also behind a batch that fails', async () => {
  const { double, batches, answers } = doubler({ maxSize: 2, maxInFlight: 1 });
  const calls = [1, 2, 3, 4, 5].map((input) => track(double(input)));
  await settle();
  assert.deepEqual(batches, [[1, 2]]);
  answers[0].reject(new Error('down'));
  await settle();
  answers[1].resolve();
  await settle();
  assert.deepEqual(batches, [[1, 2], [3, 4], [5]]);
  assert.deepEqual(
    calls.map(({ state }) => state),
    ['rejected', 'rejected', 'resolved', 'resolved', 'pending'],
  );
});

test('callers that one reply wakes share the next batch', async () => {
  const { double, batches, answers } = doubler();
  for (const input of [1, 2, 3]) void double(input).then(double);
  await settle();
  answers[0].resolve();
  await settle();
  assert.deepEqual(batches[1], [2, 4, 6]);
});

test('a failure of send rejects only the calls that it has not settled', async () => {
  const call = coalesce<void, string>(async ([first]) => {
    first.resolve('done');
    throw new Error('down');
  });
  const calls = [track(call()), track(call())];
  await settle();
  assert.deepEqual([calls[0].value, calls[1].error.message], ['done', 'down']);
});

test('a send that throws at once rejects its calls, and later batches still go', async () => {
  const call = coalesce(() => assert.fail('broken'), { maxInFlight: 1 });
  await assert.rejects(call(1), /broken/);
  await assert.rejects(call(2), /broken/);
});

test('too few outputs are an error, and never a result of undefined', async () => {
  const call = coalesceAll(async () => ['only one']);
  await Promise.all([call(1), call(2)].map((each) => assert.rejects(each, /2 requests got 1/)));
});

test('a failure that failsQueued accepts rejects the queued calls without sending them', async () => {
  const sent: number[] = [];
  const silence = new Error('silence');
  const send = async (inputs: number[]) => {
    sent.push(...inputs);
    if (inputs[0] === 1) throw silence;
    return inputs;
  };
  const call = coalesceAll(send, { maxSize: 1, maxInFlight: 1, failsQueued: (error) => error === silence });
  await Promise.all([1, 2, 3].map((input) => assert.rejects(call(input), silence)));
  assert.equal(await call(4), 4);
  assert.deepEqual(sent, [1, 4]);
});

test('calls that keep coming one at a time are sent at once, and a burst is batched again', async () => {
  const batches = [];
  const echo = coalesceAll(
    async (inputs) => {
      batches.push(inputs);
      return inputs;
    },
    { sendsLoneCallsAtOnce: true },
  );
  const nextTurn = () => new Promise(setImmediate);
  for (let call = 0; call < 10; call++) await echo(call).then(nextTurn);
  batches.length = 0;
  const burst = Promise.all(['a', 'b', 'c'].map(echo));
  assert.deepEqual(batches, [['a']]);
  await burst.then(nextTurn);
  await Promise.all(['d', 'e'].map(echo));
  assert.deepEqual(batches, [['a'], ['b', 'c'], ['d', 'e']]);
});

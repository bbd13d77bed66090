import assert from 'node:assert/strict';
import { once } from 'node:events';
import { type TestContext, test } from 'node:test';
import { setImmediate as turn } from 'node:timers/promises';
import { connect } from '../../../src/index.ts';
import { consume, LATER, type RowSource, type RowState } from '../../../src/recipes/consume/index.ts';

const NONE = { processed: 0, failed: 0, deferred: 0, lost: 0 };

async function setUp(t: TestContext, count: number) {
  const locks = await connect('memory:');
  t.after(() => locks.close());
  const states: RowState[] = Array(count).fill('unprocessed');
  const isUnfinished = (id: number) => states[id] === 'unprocessed' || states[id] === 'working';
  const source: RowSource<number, number> = {
    name: 'jobs',
    next: ({ after = -1, limit }) =>
      [...states.keys()].filter((id) => id > after && isUnfinished(id)).slice(0, limit),
    mark(id, state) {
      if (!isUnfinished(id)) return null;
      states[id] = state;
      return id;
    },
  };
  return { locks, states, source };
}

test('each row ends as its handler says, and progress is reported', async (t) => {
  const { locks, states, source } = await setUp(t, 3);
  const failure = new Error('bad row');
  const heard = [];
  const handler = (id: number) => {
    assert.equal(states[id], 'working');
    if (id === 1) throw failure;
    return id === 2 ? LATER : undefined;
  };
  const onProgress = async ({ id, outcome, error, counts }) => {
    heard.push([id, outcome, error, counts.failed]);
    throw new Error('ignored');
  };
  const counts = await consume(locks, source, handler, { onProgress });
  assert.deepEqual(counts, { processed: 1, failed: 1, deferred: 1, lost: 0 });
  assert.deepEqual(states, ['processed', 'failed', 'unprocessed']);
  assert.deepEqual(heard, [
    [0, 'processed', undefined, 0],
    [1, 'failed', failure, 1],
    [2, 'deferred', undefined, 1],
  ]);
  assert.deepEqual(await consume(locks, source, () => {}), { ...NONE, processed: 1 });
});

test('concurrency is reached and never passed, and each id is read once', async (t) => {
  const { locks, source } = await setUp(t, 1000);
  let [running, most, read, done] = [0, 0, 0, 0];
  const next = async (page) => {
    assert.ok(read - done <= 5, 'a page was read ahead');
    const ids = await source.next(page);
    read += ids.length;
    return ids;
  };
  const handler = async () => {
    most = Math.max(most, ++running);
    await turn();
    running--;
    done++;
  };
  const counts = await consume(locks, { ...source, next }, handler, { concurrency: 5 });
  assert.deepEqual([counts.processed, most, read], [1000, 5, 1000]);
});

test('a row that was finished after its page was read is not handled', async (t) => {
  const { locks, states, source } = await setUp(t, 2);
  assert.deepEqual(await consume(locks, source, () => states.fill('failed', 1)), { ...NONE, processed: 1 });
  assert.deepEqual(states, ['processed', 'failed']);
});

test('a busy row is passed over and taken when its worker goes, and a deferred one is not offered again', async (t) => {
  const { locks, states, source } = await setUp(t, 3);
  const other = await locks.mutex('jobs:1').acquire();
  states[1] = 'working';
  const seen = [];
  await consume(locks, source, async (id) => {
    seen.push(id);
    if (id === 2) await other.release();
    return id === 0 && LATER;
  });
  assert.deepEqual(seen, [0, 2, 1]);
});

test('a handler that lost its lock does not finish the row', async (t) => {
  const { locks, source } = await setUp(t, 1);
  let calls = 0;
  const handler = () => calls++ === 0 && locks.forceRelease('jobs:0');
  assert.deepEqual(await consume(locks, source, handler), { ...NONE, lost: 1, processed: 1 });
});

test('an abort stops the handlers, puts their rows back and gives the counts', async (t) => {
  const { locks, states, source } = await setUp(t, 4);
  const controller = new AbortController();
  const options = { signal: controller.signal, concurrency: 2 };
  const handler = async (id: number, { signal }) => {
    if (id === 1) return controller.abort();
    await once(signal, 'abort');
    throw signal.reason;
  };
  assert.deepEqual(await consume(locks, source, handler, options), { ...NONE, processed: 1, deferred: 1 });
  assert.deepEqual(states, ['unprocessed', 'processed', 'unprocessed', 'unprocessed']);
  assert.deepEqual(await consume(locks, source, assert.fail, options), NONE);
});

test('a failing source ends the call once the handlers have settled', async (t) => {
  const error = new Error('the database is down');
  const { locks, states, source } = await setUp(t, 4);
  const mark = (id: number, state: RowState) =>
    id === 1 && state === 'processed' ? Promise.reject(error) : source.mark(id, state);
  const handler = (id: number, { signal }) => id === 0 && once(signal, 'abort').then(() => turn());
  await assert.rejects(consume(locks, { ...source, mark }, handler, { concurrency: 2 }), error);
  assert.deepEqual(states, ['processed', 'working', 'unprocessed', 'unprocessed']);
  assert.ok(
    await locks
      .mutex('jobs:1')
      .tryAcquire()
      .then((held) => held?.release()),
  );
});

test('bad arguments and sources are refused', async (t) => {
  const { locks, source } = await setUp(t, 1);
  const run = (change: object, options?: object) =>
    consume(locks, { ...source, ...change }, () => {}, options);
  const calls: [() => Promise<unknown>, RegExp][] = [
    [() => consume({}, source, () => {}), /expected the Locks/],
    [() => consume(locks, source), /handler/],
    [() => run({ name: undefined }), /name/],
    [() => run({}, { concurrency: 0 }), /concurrency/],
    [() => run({}, { concurency: 2 }), /did you mean/],
    [() => run({ next: () => ({ rows: [] }) }), /array of ids/],
    [() => run({ next: () => [{ id: 0 }] }), /an id must be/],
    [() => run({ next: () => [2 ** 53] }), /as strings/],
    [() => run({ next: () => [0] }), /only ids past 0/],
  ];
  for (const [call, message] of calls) await assert.rejects(call, { code: 'INVALID', message });
});

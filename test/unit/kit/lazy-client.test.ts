import assert from 'node:assert/strict';
import { test } from 'node:test';
import { LazyClient } from '../../../src/kit/lazy-client.ts';
import { deferred, settle, track } from '../../support/virtual-time.ts';
import { clientId, FakeServer, hang } from './fake-server.ts';

function setUp(overrides = {}, idleMs?: number) {
  const server = Object.assign(new FakeServer(), overrides);
  return { server, time: server.time, lazy: new LazyClient(server, server.time.clock, idleMs) };
}

test('it connects once, on first need, and again after a loss', async () => {
  const { server, time, lazy } = setUp();
  await settle();
  assert.equal(server.clients.length, 0);
  assert.deepEqual(await Promise.all([lazy.use(clientId), lazy.use(clientId)]), [0, 0]);
  server.clients[0].scope.lost();
  assert.equal(await lazy.use(clientId), 1);
  server.clients[0].scope.lost();
  assert.deepEqual([await lazy.use(clientId), server.openIds], [1, [1]]);
  await time.advance(1000);
  assert.equal(time.timerCount, 0);
});

test('a failure to connect is classified and closed, and is not remembered', async () => {
  const { server, lazy } = setUp({ accept: ({ id }) => id === 0 && assert.fail('denied') });
  await assert.rejects(lazy.use(clientId), { code: 'UNAVAILABLE', message: /Fake refused/ });
  assert.deepEqual([await lazy.use(clientId), server.openIds], [1, [1]]);
});

test('connecting that hangs is ended, and its requests are never sent', async () => {
  const accepted = deferred();
  const { server, time, lazy } = setUp({ accept: () => accepted.promise });
  let sent = 0;
  const call = track(lazy.use(async () => sent++));
  await time.advance(10_000);
  accepted.resolve();
  await settle();
  assert.deepEqual([call.error.transient, server.openIds, sent], [true, [], 0]);
});

test('a silent request times out and its signal aborts; isBroken decides about the client', async () => {
  for (const isBroken of [undefined, (_, isTimeout) => isTimeout]) {
    const { server, time, lazy } = setUp({ isBroken, timeoutMs: 2000 });
    let signal: AbortSignal;
    const call = track(
      lazy.use((_, scope) => {
        signal = scope.signal;
        return hang();
      }),
    );
    await time.advance(1999);
    assert.deepEqual([call.state, signal.aborted], ['pending', false]);
    await time.advance(1);
    assert.match(call.error.message, /no answer within 2s/);
    assert.deepEqual([signal.aborted, server.openIds], [true, isBroken ? [] : [0]]);
  }
});

for (const how of ['results', 'refusals']) {
  test(`a server that works through a pipeline with ${how} is not silent`, async () => {
    const { time, lazy } = setUp();
    const answers = Array.from({ length: 5 }, () => deferred());
    const calls = answers.map(({ promise }) => track(lazy.use(() => promise)));
    for (const answer of answers.slice(0, -1)) {
      await time.advance(6000);
      if (how === 'results') answer.resolve();
      else answer.reject(new Error('denied'));
    }
    await time.advance(6000);
    assert.equal(calls.at(-1).state, 'pending');
  });
}

test('answers to later requests do not excuse one that is stuck', async () => {
  const { time, lazy } = setUp();
  const stuck = track(lazy.use(hang));
  for (let second = 0; second < 10; second++) {
    await lazy.use(clientId);
    await time.advance(1000);
  }
  assert.equal(stuck.state, 'rejected');
});

test('a request that throws at once is classified', async () => {
  const { lazy } = setUp();
  const broken = (client) => client.noSuchMethod();
  for (let round = 0; round < 2; round++)
    await assert.rejects(lazy.use(broken), /may not be a supported one/);
});

test('an idle client is closed, but not under a request', async () => {
  const { server, time, lazy } = setUp({}, 3000);
  const answer = deferred();
  void lazy.use(() => answer.promise);
  await time.advance(8000);
  answer.resolve();
  await time.advance(2000);
  assert.deepEqual(server.openIds, [0]);
  await time.advance(2000);
  assert.deepEqual([server.openIds, time.timerCount], [[], 0]);
});

test('close rejects pending and later requests, and does not wait long for a silent server', async () => {
  const { server, time, lazy } = setUp({ accept: ({ scope }) => scope.onClose(hang) });
  const call = track(lazy.use(hang));
  await settle();
  const closing = track(lazy.close());
  await time.advance(1000);
  assert.deepEqual([call.error.code, closing.state, server.openIds], ['CLOSED', 'resolved', []]);
  await assert.rejects(lazy.use(clientId), { code: 'CLOSED' });
  assert.equal(time.timerCount, 0);
});

test('a client that connects after close is closed', async () => {
  const { server, lazy } = setUp();
  const call = track(lazy.use(clientId));
  await lazy.close();
  await settle();
  assert.deepEqual([call.error.code, server.openIds], ['CLOSED', []]);
});

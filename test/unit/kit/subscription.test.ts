import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Subscription } from '../../../src/kit/subscription.ts';
import { deferred, settle } from '../../support/virtual-time.ts';
import { DOWN, FakeServer } from './fake-server.ts';

function setUp(overrides = {}) {
  const server = Object.assign(new FakeServer(), overrides);
  const changes = { count: 0 };
  const subscription = new Subscription(server, server.time.clock, () => changes.count++);
  return { server, time: server.time, subscription, changes };
}

test('it opens once, and waiters are told when it is live', async () => {
  const { server, subscription, changes } = setUp();
  assert.deepEqual([subscription.listen(), subscription.listen()], [false, false]);
  await settle();
  assert.deepEqual([subscription.listen(), changes.count, server.openIds], [true, 1, [0]]);
});

test('after a loss it tells the waiters, and reopens without being asked', async () => {
  const { server, time, subscription, changes } = setUp();
  subscription.listen();
  await settle();
  server.clients[0].scope.lost(DOWN);
  assert.equal(changes.count, 2);
  await time.advance(20);
  assert.deepEqual([server.openIds, changes.count], [[1], 3]);
});

const FAULTS = {
  'refuses connections': () => () => Promise.reject(DOWN),
  'drops each connection soon after accepting it': (clock) => (client) =>
    clock.after(5, () => client.scope.lost()),
};
for (const [fault, accept] of Object.entries(FAULTS)) {
  test(`it backs off from a server that ${fault}, and gives up when nobody waits`, async () => {
    const { server, time, subscription } = setUp();
    server.accept = accept(time.clock);
    for (let round = 0; round < 100; round++) {
      subscription.listen();
      await time.advance(100);
    }
    assert.ok(server.clients.length > 10 && server.clients.length < 30, `${server.clients.length} attempts`);
    await time.advance(40_000);
    assert.deepEqual([server.openIds, time.timerCount], [[], 0]);
  });
}

test('a connection that has lasted resets the back-off', async () => {
  const { server, time, subscription } = setUp({ accept: ({ id }) => id < 8 && Promise.reject(DOWN) });
  subscription.listen();
  await time.advance(20_000);
  server.clients[8].scope.lost();
  await time.advance(20);
  assert.deepEqual(server.openIds, [9]);
});

test('after a permanent error it rests for a minute', async () => {
  const { server, time, subscription } = setUp({ accept: () => assert.fail('denied') });
  for (let second = 0; second <= 60; second++) {
    assert.equal(subscription.listen(), false);
    await time.advance(1000);
  }
  assert.deepEqual(
    server.clients.map(({ openedAt }) => openedAt),
    [0, 60_000],
  );
});

test('it closes 30 s after the last waiter, and opens again for the next', async () => {
  const { server, time, subscription } = setUp();
  subscription.listen();
  await time.advance(20_000);
  subscription.listen();
  await time.advance(29_999);
  assert.deepEqual(server.openIds, [0]);
  await time.advance(1);
  assert.deepEqual([server.openIds, time.timerCount], [[], 0]);
  subscription.listen();
  await settle();
  assert.deepEqual(server.openIds, [1]);
});

test('close is final, even while it is connecting', async () => {
  const accepted = deferred();
  const { server, time, subscription, changes } = setUp({ accept: () => accepted.promise });
  subscription.listen();
  await settle();
  await subscription.close();
  accepted.resolve();
  await time.advance(60_000);
  assert.equal(subscription.listen(), false);
  await settle();
  assert.deepEqual([server.clients.length, server.openIds, changes.count, time.timerCount], [1, [], 0, 0]);
});

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { ClientPool } from '../../../src/kit/pool.ts';
import { deferred, settle, track } from '../../support/virtual-time.ts';
import { clientId, DOWN, FakeServer, hang } from './fake-server.ts';

function setUp(size: number, overrides = {}) {
  const server = Object.assign(new FakeServer(), overrides);
  const pool = new ClientPool(server, server.time.clock, size);
  const burst = (count: number) => Promise.all(Array.from({ length: count }, () => pool.use(clientId)));
  return { server, time: server.time, pool, burst };
}

test('each client serves one request at a time, and the rest queue in order', async () => {
  const { pool } = setUp(2);
  const started: string[] = [];
  const answers = Array.from({ length: 4 }, () => deferred());
  for (const [index, { promise }] of answers.entries())
    void pool.use(({ id }) => started.push(`${index} on ${id}`) && promise);
  await settle();
  assert.deepEqual(started, ['0 on 0', '1 on 1']);
  answers[1].resolve();
  await settle();
  assert.deepEqual(started.slice(2), ['2 on 1']);
});

test('after a burst, light use keeps one client and the others close', async () => {
  const { server, time, pool, burst } = setUp(3);
  await burst(3);
  for (let second = 0; second < 12; second++) {
    await pool.use(clientId);
    await time.advance(1000);
  }
  assert.deepEqual([server.clients.length, server.openIds.length], [3, 1]);
  await time.advance(11_000);
  assert.deepEqual([server.openIds, time.timerCount], [[], 0]);
});

test('a refusal keeps the client, and a broken connection discards the idle ones too', async () => {
  const { server, pool, burst } = setUp(3);
  await burst(3);
  await assert.rejects(pool.use(async () => assert.fail('denied')));
  assert.deepEqual(server.openIds, [0, 1, 2]);
  await assert.rejects(
    pool.use(() => Promise.reject(DOWN)),
    DOWN,
  );
  assert.deepEqual([await pool.use(clientId), server.openIds], [3, [3]]);
});

test('requests queued behind a silent server fail with the first, and are never sent', async () => {
  const { server, time, pool } = setUp(1);
  const calls = [track(pool.use(hang)), track(pool.use(clientId))];
  await time.advance(10_000);
  assert.deepEqual(
    [calls[0].error.transient, calls[1].error.transient, server.clients.length],
    [true, true, 1],
  );
});

test('when the server allows one connection, all requests share it, and the pool grows again later', async () => {
  const { server, time, burst } = setUp(3, {
    isTooManyConnections: ({ message }) => /too many/.test(message),
  });
  server.accept = ({ id }) => id > 0 && assert.fail('too many');
  assert.deepEqual(await burst(6), [0, 0, 0, 0, 0, 0]);
  const attempts = server.clients.length;
  await burst(6);
  assert.equal(server.clients.length, attempts);
  server.accept = () => {};
  await time.advance(60_000);
  assert.equal(new Set(await burst(3)).size, 3);
});

test('when the server allows no connection, every request fails', async () => {
  const { pool } = setUp(3, { isTooManyConnections: () => true, accept: () => assert.fail('too many') });
  await Promise.all(Array.from({ length: 6 }, () => assert.rejects(pool.use(clientId), /too many/)));
});

test('close rejects running, queued and later requests', async () => {
  const { server, pool } = setUp(1);
  const calls = [track(pool.use(hang)), track(pool.use(hang))];
  await settle();
  await pool.close();
  calls.push(track(pool.use(clientId)));
  await settle();
  assert.deepEqual(
    [calls.map(({ error }) => error.code), server.openIds],
    [['CLOSED', 'CLOSED', 'CLOSED'], []],
  );
});

// Servers: postgres

import assert from 'node:assert/strict';
import { once } from 'node:events';
import { type TestContext, test } from 'node:test';
import pg from 'pg';
import { connect } from '../../../src/index.ts';
import { Relay } from '../../../src/testing/relay.ts';
import {
  aborted,
  aMoment,
  collect,
  fails,
  isBusy,
  isFree,
  pending,
  sleep,
  until,
} from '../../../src/testing/rig/expect.ts';
import { startPostgres, startPostgresStandby } from '../../support/servers/postgres.ts';
import { findingOn, open } from './support.ts';

const server = await startPostgres();
const { url } = server;

const advisoryLocks = () =>
  server.query("SELECT pid, mode, granted FROM pg_locks WHERE locktype = 'advisory'");
const untilQueued = (count = 1) =>
  until(
    'it is queued',
    async () => (await advisoryLocks()).filter(({ granted }) => !granted).length === count,
  );
const range = (length: number) => Array.from({ length }, (_, n) => n);

async function stranger(t: TestContext, application_name = 'stranger') {
  const client = new pg.Client({ connectionString: url, application_name });
  client.on('error', () => {});
  await client.connect();
  t.after(() => client.end());
  return client;
}

test('native keys meet other programs in both forms and modes, alone and in a batch', async (t) => {
  const [locks, other] = [await open(t, url), await stranger(t)];
  const keys = [-(2n ** 63n), 2n ** 63n - 1n, -1n, [-1, -1], [0, 1], 1n, [-(2 ** 31), 2 ** 31 - 1]];
  const sql = (key) => (Array.isArray(key) ? key.map((half) => `'${half}'::int4`).join() : `'${key}'::int8`);
  const canTake = async (key, mode: string) =>
    (await other.query(`SELECT pg_try_advisory_xact_lock${mode}(${sql(key)}) AS won`)).rows[0].won;

  for (const group of [keys, ...keys.map((key) => [key])]) {
    for (const mode of ['shared', 'exclusive'] as const) {
      const holds = await Promise.all(group.map((native) => locks.lock({ native }, mode).acquire()));
      for (const key of keys) {
        const isHeld = group.includes(key);
        assert.equal(await canTake(key, ''), !isHeld);
        assert.equal(await canTake(key, '_shared'), !isHeld || mode === 'shared');
        assert.equal((await locks.inspect({ native: key })).holders[0]?.mode, isHeld ? mode : undefined);
      }
      assert.ok((await Promise.all(holds.map((held) => held.release()))).every(Boolean));
    }
  }
  await fails('INVALID', locks.mutex({ native: 'text' }).acquire());
});

test("another program's lock is waited for, shown and killed", async (t) => {
  const [locks, other] = [await open(t, url), await stranger(t, 'flyway')];
  await other.query('SELECT pg_advisory_lock(-7, 8)');
  const next = locks.mutex({ native: [-7, 8] }).acquire();
  await untilQueued();
  const [{ key, holders, waiters }] = await collect(locks.list());
  assert.deepEqual([key, holders[0].owner, waiters], ['-7,8', 'flyway', 1]);
  assert.match(holders[0].note, new RegExp(`process ${other.processID}, from 127.0.0.1`));
  assert.equal(await locks.forceRelease({ native: [-7, 8] }, { killSession: true }), 1);
  assert.equal(await (await next).release(), true);
});

test("inspect counts a semaphore's permits, and shows an update hold", async (t) => {
  const [a, b] = [await open(t, url, { owner: 'é'.repeat(100) }), await open(t, url)];
  await a.semaphore('pool', { limit: 5 }).acquire({ permits: 3 });
  await a.readWrite('doc').upgradeable.acquire();
  const [{ permits, owner }] = (await b.inspect('pool')).holders;
  assert.deepEqual([permits, owner], [3, 'é'.repeat(9)]);
  assert.equal((await b.inspect('doc')).holders[0].mode, 'update');
});

test("the user's timeouts neither end a wait nor take a lock", async (t) => {
  const limits = ['statement_timeout', 'lock_timeout', 'idle_session_timeout'].map((name) => `-c ${name}=1s`);
  const strict = `${url}?query_timeout=1000&options=${encodeURIComponent(limits.join(' '))}`;
  const events = [];
  const a = await open(t, strict);
  const b = await open(t, strict, { onEvent: ({ type }) => events.push(type) });
  const held = await a.mutex('patient').acquire();
  const next = b.mutex('patient').acquire();
  await untilQueued();
  await sleep(1500);
  assert.equal(await held.release(), true);
  assert.equal(await (await next).release(), true);
  assert.deepEqual(events, ['waiting', 'acquired', 'released']);
  assert.doesNotMatch(server.log(), /statement timeout|idle-session timeout/);
});

test('the server is told to notice a vanished holder within a minute', async (t) => {
  const pool = new pg.Pool({ connectionString: url });
  const opened = once(pool, 'connect');
  await (await open(t, { pool })).mutex('probed').acquire();
  const [session] = await opened;
  const setting = (name: string) => `current_setting('tcp_keepalives_${name}')::int`;
  const answer = pending(
    session.query(`SELECT ${setting('idle')} + ${setting('interval')} * ${setting('count')} AS s`),
  );
  // The socket of an idle hold does not keep the process alive.
  await until('it answers', () => answer.settled);
  assert.deepEqual((await answer.result).rows, [{ s: 60 }]);
});

test('a timeout that crosses with the grant leaves nothing locked', async (t) => {
  const clients = await Promise.all(range(6).map(() => open(t, url)));
  const contend = async (locks) => {
    for (let round = 0; round < 60; round++) await locks.mutex('race').tryRun(() => sleep(1), { timeout: 2 });
  };
  await Promise.all(clients.map(contend));
  await until('nothing is locked', async () => (await advisoryLocks()).length === 0);
  assert.match(server.log(), /lock timeout/);
  assert.doesNotMatch(server.log(), /you don't own a lock/);
});

test('a grant that the server reports as a timeout is given back', async (t) => {
  // The real race is too narrow to hit on cue, so the first wait that succeeds is made to fail.
  let hasCrossed = false;
  class Client extends pg.Client {
    async query(config) {
      const result = await super.query(config);
      if (hasCrossed || !config.text.includes('pg_advisory_lock(')) return result;
      hasCrossed = true;
      throw Object.assign(new Error('canceling statement due to lock timeout'), { code: '55P03' });
    }
  }
  const pool = new pg.Pool({ connectionString: url, Client });
  const [a, b] = [await open(t, url), await open(t, { pool })];
  const held = await a.mutex('crossed').acquire();
  const next = b.mutex('crossed').run(() => {});
  await untilQueued();
  await held.release();
  await next;
  assert.deepEqual([hasCrossed, await advisoryLocks()], [true, []]);
});

test('an aborted wait leaves the queue, and spares the locks around it', async (t) => {
  const [a, b] = [await open(t, url), await open(t, url)];
  await a.mutex('busy').acquire();
  const other = await b.mutex('other').acquire();
  const controller = new AbortController();
  const waiting = b.mutex('busy').acquire({ signal: controller.signal });
  await untilQueued();
  controller.abort();
  await assert.rejects(waiting, { name: 'AbortError' });
  await untilQueued(0);
  assert.match(server.log(), /canceling statement due to user request/);
  assert.equal(await other.release(), true);
});

test('the holder can build an index concurrently under a waiter', async (t) => {
  const [a, b] = [await open(t, url), await open(t, url)];
  await server.query('CREATE TABLE orders (id int)');
  const held = await a.mutex('migrate').acquire();
  const next = b.mutex('migrate').acquire();
  await untilQueued();
  await server.query('CREATE INDEX CONCURRENTLY ON orders (id)');
  await held.release();
  assert.equal(await (await next).release(), true);
});

test('readers of one process share a grant, but do not pass a queued writer', async (t) => {
  const [a, b] = [await open(t, url), await open(t, url)];
  const { read } = a.readWrite('shelf');
  const readers = await Promise.all(range(20).map(() => read.acquire()));
  assert.equal((await advisoryLocks()).length, 1);
  const writer = b.mutex('shelf').acquire();
  await untilQueued();
  await until('a reader is refused', async () => !(await read.tryRun(() => {})).ran);
  await Promise.all(readers.map((held) => held.release()));
  assert.equal(await (await writer).release(), true);
});

test('update holds that outnumber the connections still upgrade, ahead of a queued writer', async (t) => {
  const [a, b] = [await open(t, url), await open(t, url)];
  const holds = [];
  for (const n of range(20)) holds.push(await a.readWrite(`doc:${n}`).upgradeable.acquire());
  const reader = await b.readWrite('doc:19').read.acquire();
  const writer = b.mutex('doc:19').acquire();
  await untilQueued();
  await fails('TIMEOUT', holds[19].convert('exclusive', { timeout: 50 }));
  const upgrades = Promise.all(holds.map((held) => held.convert('exclusive')));
  await reader.release();
  await upgrades;
  await isBusy(b.readWrite('doc:18').read);
  assert.ok((await Promise.all(holds.map((held) => held.release()))).every(Boolean));
  assert.equal(await (await writer).release(), true);
  assert.deepEqual(await advisoryLocks(), []);
});

test('a killed waiter leaves the queue before its slice ends', async (t) => {
  const relay = await Relay.start(url);
  t.after(() => relay.close());
  const [a, far] = [await open(t, url), await open(t, relay.url)];
  await a.readWrite('shelf').read.acquire();
  pending(far.mutex('shelf').acquire());
  await untilQueued();
  const logged = server.log().length;
  relay.refuse();
  await untilQueued(0);
  assert.match(server.log().slice(logged), /connection to client lost/);
});

test('2,000 locks take at most 4 connections, and 200 waits at most 5', async (t) => {
  const [a, b] = [await open(t, url, { owner: 'holder' }), await open(t, url, { owner: 'waiter' })];
  const connections = async (owner: string) =>
    (await server.query('SELECT 1 FROM pg_stat_activity WHERE application_name ~ $1', [`^holdfast ${owner}`]))
      .length;
  const holds = await Promise.all(range(2000).map((n) => a.mutex(`job:${n}`).acquire()));
  assert.equal((await advisoryLocks()).length, 2000);
  assert.ok([1, 2, 3, 4].includes(await connections('holder')));

  const waits = Promise.all(range(200).map((n) => b.mutex(`job:${n}`).run(() => n)));
  await until('some wait', async () => (await connections('waiter')) > 1);
  await aMoment();
  assert.ok((await connections('waiter')) <= 5);
  await Promise.all(holds.map((held) => held.release()));
  assert.deepEqual(await waits, range(200));
});

test('a full lock table is a clear error that loses no held lock', async (t) => {
  const small = await startPostgres({ settings: { max_locks_per_transaction: 10, max_connections: 10 } });
  const locks = await open(t, small.url);
  t.after(() => small.kill());
  assert.equal((await findingOn('lock table', small.url)).level, 'warning');
  const holds = [];
  for (let batch = 0, errors = []; errors.length === 0; batch++) {
    const outcomes = await Promise.allSettled(range(100).map((n) => locks.mutex(`${batch}:${n}`).acquire()));
    holds.push(...outcomes.flatMap(({ value }) => value ?? []));
    errors = outcomes.flatMap(({ reason }) => reason ?? []);
    for (const { message } of errors) assert.match(message, /lock table is full.*max_locks_per_transaction/);
  }
  assert.ok(holds.length > 0);
  assert.ok((await Promise.all(holds.map((held) => held.release()))).every(Boolean));
  assert.deepEqual(await small.query("SELECT 1 FROM pg_locks WHERE locktype = 'advisory'"), []);
  await isFree(locks.mutex('after'));
});

test('a standby is refused, until it is promoted', async (t) => {
  const standby = await startPostgresStandby(server);
  for (const engine of ['session', 'lease']) {
    const refused = { code: 'UNAVAILABLE', message: /standby.*primary/ };
    await assert.rejects(connect(`${standby.url}?engine=${engine}`), refused);
  }
  assert.equal((await findingOn('standby', standby.url)).level, 'error');
  await standby.promote();
  await isFree((await open(t, standby.url)).mutex('x'));
  t.after(() => standby.kill());
});

test('with no connection to spare, a waiter polls', async (t) => {
  await server.query('CREATE ROLE rationed LOGIN CONNECTION LIMIT 1');
  const [a, b] = [await open(t, url), await open(t, url.replace('//postgres@', '//rationed@'))];
  const [held, kept] = [await a.mutex('scarce').acquire(), await b.mutex('kept').acquire()];
  const next = b.mutex('scarce').acquire();
  await until('it is turned away', () => /too many connections for role/.test(server.log()));
  await held.release();
  assert.deepEqual([await (await next).release(), await kept.release()], [true, true]);
});

test('a crash ends the hold, and the next one works', async (t) => {
  const locks = await open(t, url);
  const held = await locks.mutex('crash').acquire();
  await server.kill();
  await fails('UNAVAILABLE', locks.mutex('other').tryAcquire());
  await fails('LOST', aborted(held.signal));
  const next = locks.mutex('crash').acquire();
  await server.start();
  assert.equal(await (await next).release(), true);
});

// Servers: postgres, pgbouncer

import assert from 'node:assert/strict';
import { once } from 'node:events';
import { after, describe, type TestContext, test } from 'node:test';
import pg from 'pg';
import { toResource } from '../../../src/core/names.ts';
import { connect, type Lock, type Options } from '../../../src/index.ts';
import {
  checkFence,
  lockedTransaction,
  lockTransaction,
  tryLockTransaction,
} from '../../../src/transaction/index.ts';
import { startPgBouncer } from '../../support/servers/pgbouncer.ts';
import { startPostgres, startPostgresStandby } from '../../support/servers/postgres.ts';
import { until } from '../../support/servers/process.ts';
import { lockCases } from './cases.ts';
import { rows } from './pools.ts';
import { workCases } from './work-cases.ts';

const server = await startPostgres({ settings: { deadlock_timeout: '200ms' } });
const bouncer = await startPgBouncer(server, { mode: 'transaction', poolSize: 5 });
const pool = new pg.Pool({ connectionString: server.url });
const memory = await connect('memory:');
after(() => Promise.all([pool.end(), memory.close()]));

const blocked = (pid = 'pid') =>
  until(
    'a waiter',
    async () => (await rows(pool, `SELECT 1 FROM pg_locks WHERE NOT granted AND pid = ${pid}`))[0],
  );

async function begin(t: TestContext, url = server.url) {
  const tx = new pg.Client(url);
  await tx.connect();
  t.after(() => tx.end());
  await tx.query('BEGIN');
  const [{ pid }] = await rows(tx, 'SELECT pg_backend_pid() AS pid');
  return {
    tx,
    commit: () => tx.query('COMMIT'),
    rollback: () => tx.query('ROLLBACK'),
    check: () => tx.query('SAVEPOINT usable'),
    blocked: () => blocked(pid),
  };
}

test('a lock above read committed warns of its snapshot', async (t) => {
  const { tx } = await begin(t);
  await tx.query('COMMIT; BEGIN ISOLATION LEVEL REPEATABLE READ');
  const [[warning]] = await Promise.all([once(process, 'warning'), lockTransaction(tx, 'warned')]);
  assert.equal(warning.code, 'HOLDFAST_SNAPSHOT');
});

describe('directly', () => lockCases({ begin }));
describe('behind PgBouncer in transaction mode', () => lockCases({ begin: (t) => begin(t, bouncer.url) }));
describe('at work', () => workCases(server.url, pool, blocked));

test("the user's timeouts neither end a wait nor are changed by it", async (t) => {
  const [a, { tx }] = await Promise.all([begin(t), begin(t)]);
  const settings = async () =>
    Object.values(
      (await rows(tx, "SELECT current_setting('lock_timeout') a, current_setting('statement_timeout') b"))[0],
    );
  await lockTransaction(a.tx, 'busy');
  await tx.query("SET lock_timeout = '7s'; SET LOCAL lock_timeout = '5ms'; SET statement_timeout = '1s'");
  await assert.rejects(lockTransaction(tx, 'busy', { timeout: 1200 }), { code: 'TIMEOUT' });
  assert.deepEqual(await settings(), ['5ms', '1s']);
  const granted = lockTransaction(tx, 'busy');
  await blocked();
  await a.commit();
  await granted;
  assert.deepEqual(await settings(), ['5ms', '1s']);
  await tx.query('COMMIT');
  assert.deepEqual(await settings(), ['7s', '1s']);
});

test('a deadlock is found even though both sides wait in slices', async (t) => {
  const sides = await Promise.all([begin(t), begin(t)]);
  await Promise.all(sides.map(({ tx }, side) => lockTransaction(tx, `side ${side}`)));
  const waits = sides.map(({ tx, rollback }, side) =>
    lockTransaction(tx, `side ${1 - side}`, { signal: t.signal }).catch((error) =>
      rollback().then(() => error.code),
    ),
  );
  assert.deepEqual((await Promise.all(waits)).sort(), ['DEADLOCK', undefined]);
});

test('transaction locks and session locks exclude each other', async (t) => {
  const { tx } = await begin(t);
  await using locks = await connect(server.url, { namespace: 'app' });
  const held = await locks.readWrite('both').read.acquire();
  assert.equal(await tryLockTransaction(tx, 'both', { namespace: 'app' }), false);
  assert.equal(await tryLockTransaction(tx, 'both', { namespace: 'app', mode: 'shared' }), true);
  await held.release();
  assert.equal(await locks.mutex('both').tryAcquire(), null);
});

test('native keys meet plain SQL', async (t) => {
  const { tx } = await begin(t);
  await lockTransaction(tx, [{ native: -(2n ** 63n) }, { native: [-(2 ** 31), 7] }]);
  const tries =
    "pg_try_advisory_xact_lock('-9223372036854775808') a, pg_try_advisory_xact_lock('-2147483648', 7) b";
  assert.deepEqual(await rows(pool, `SELECT ${tries}`), [{ a: false, b: false }]);
});

test('a connection outside a transaction is refused, even when the lock is busy', async (t) => {
  const [a, b] = await Promise.all([begin(t), begin(t)]);
  await lockTransaction(a.tx, 'outside');
  await checkFence(b.tx, 'outside', 1);
  await b.commit();
  const refusal = { code: 'INVALID', message: /outside a transaction.*Knex/ };
  await assert.rejects(lockTransaction(b.tx, 'outside'), refusal);
  await assert.rejects(tryLockTransaction(b.tx, 'free'), refusal);
  await assert.rejects(checkFence(b.tx, 'outside', 2), refusal);
  await checkFence(a.tx, 'outside', 1);
});

test('a standby is refused', async (t) => {
  const standby = await startPostgresStandby(server);
  const { tx } = await begin(t, standby.url);
  await assert.rejects(lockTransaction(tx, 'a'), { code: 'UNSUPPORTED', message: /standby/ });
});

test('lockedTransaction refuses an open transaction, and reports a commit that was a rollback', async (t) => {
  const { tx } = await begin(t);
  await assert.rejects(lockedTransaction(memory.mutex('a'), tx, assert.fail), { code: 'INVALID' });
  const swallow = (inner: pg.PoolClient) => inner.query('SELECT 1/0').catch(() => {});
  await assert.rejects(lockedTransaction(memory.mutex('a'), pool, swallow), { message: /rolled back/ });
});

test('lockedTransaction survives the end of its connection', async () => {
  const quit = (tx: pg.PoolClient) => tx.query('SELECT pg_terminate_backend(pg_backend_pid())');
  await assert.rejects(lockedTransaction(memory.mutex('a'), pool, quit), { code: '57P01' });
  assert.equal(await lockedTransaction(memory.mutex('a'), pool, () => 'next'), 'next');
});

test('bad arguments are refused before anything is sent', async (t) => {
  const { tx, check } = await begin(t);
  const lock = memory.mutex('a');
  const calls: [() => Promise<unknown>, RegExp][] = [
    [() => lockTransaction(pool, 'a'), /not a pool.*pg.*Prisma/],
    [() => lockTransaction({ query() {} }, 'a'), /not an object.*pg.*Prisma/],
    [() => checkFence(undefined, 'a', 1), /not undefined/],
    [() => lockTransaction(tx, []), /at least one/],
    [() => lockTransaction(tx, ['a', '']), /empty/],
    [() => lockTransaction(tx, Array(1001).fill('a')), /at most 1000/],
    [() => lockTransaction(tx, { native: 'text' }), /native key/],
    [() => lockTransaction(tx, 'a', { mode: 'update' }), /unknown mode/],
    [() => lockTransaction(tx, 'a', { timout: 1 }), /did you mean "timeout"/],
    [() => checkFence(tx, 'a', '1; DROP TABLE staff'), /token/],
    [() => lockedTransaction('a', pool, assert.fail), /expected a lock/],
    [() => lockedTransaction(lock, {}, assert.fail), /pool or connection.*Prisma/],
    [() => lockedTransaction(lock, pool, assert.fail, { isolation: 'snapshot' }), /unknown isolation/],
  ];
  for (const [call, message] of calls) await assert.rejects(call, { code: 'INVALID', message });
  await check();
});

test('the stored format stays the same', async (t) => {
  const { tx } = await begin(t);
  await checkFence(tx, 'billing:42', 7, { table: 'pinned' });
  assert.deepEqual(await rows(tx, 'SELECT * FROM pinned'), [
    { id: 'lock.billing_42.d0ca29295db8fdd4e7ef19d227778453', token: '7' },
  ]);
  const absent = checkFence(tx, 'a', 1, { table: 'absent', createSchema: false });
  await assert.rejects(absent, { code: 'UNAVAILABLE', message: /"absent" does not exist/ });
});

test('a call for several names lets in a session that takes them in the other order', async (t) => {
  const locks = await connect(server.url);
  t.after(() => locks.close());
  const digestOf = (name: string) => toResource(name, '', 'lock').digest;
  const [first, second] = ['left', 'right'].sort((a, b) => (digestOf(a) < digestOf(b) ? -1 : 1));
  const held = await locks.mutex(second).acquire();
  const open = await begin(t);
  const queries = t.mock.method(open.tx, 'query');
  const locked = lockTransaction(open.tx, [first, second]);
  await open.blocked();
  await locks.mutex(first).run(() => held.release());
  await locked;
  const slices = queries.mock.calls.flatMap(
    (call) => /interval '(\d+) ms'/.exec(call.arguments[0])?.[1] ?? [],
  );
  assert.ok(Number(slices[1]) < 5000, `the slices were ${slices}`);
});

test("a user's type parsers do not change our answers", async (t) => {
  const tx = await new pg.Client({
    connectionString: server.url,
    types: { getTypeParser: () => String },
  }).connect();
  t.after(() => tx.end());
  await tx.query('BEGIN');
  assert.equal(await tryLockTransaction(tx, 'parsed'), true);
  await checkFence(tx, 'parsed', 1);
});

test('a transaction lock inside the lockedTransaction of the same lock follows the options', async (t) => {
  const connectTo = async (url: string, options?: Options) => {
    const locks = await connect(url, options);
    t.after(() => locks.close());
    return locks;
  };
  const nest = (lock: Lock, names: string[] | Lock) =>
    lockedTransaction(lock, pool, (tx) => lockTransaction(tx, names, { timeout: 300 }));
  const plain = await connectTo(server.url);
  await assert.rejects(nest(plain.mutex('own'), ['own']), { code: 'TIMEOUT', message: /reentrant/ });
  const detecting = await connectTo(server.url, { detectDeadlocks: true });
  await assert.rejects(nest(detecting.mutex('own'), ['own']), { code: 'DEADLOCK', lockName: 'own' });

  const locks = await connectTo(server.url, { reentrant: true });
  await nest(locks.mutex('own'), locks.mutex('own'));
  await assert.rejects(nest(locks.readWrite('own').read, ['own']), { code: 'DEADLOCK' });
  await lockedTransaction(locks.all([locks.mutex('own')]), pool, async (tx) => {
    await lockTransaction(tx, ['own', 'further']);
    assert.equal(await plain.mutex('further').tryAcquire(), null);
  });

  // The same name in another database is another lock, so it must not be skipped.
  await pool.query('CREATE DATABASE elsewhere');
  const elsewhere = await connectTo(new URL('elsewhere', server.url).href, { reentrant: true });
  await plain
    .mutex('own')
    .run(() => assert.rejects(nest(elsewhere.mutex('own'), ['own']), { code: 'TIMEOUT' }));
});

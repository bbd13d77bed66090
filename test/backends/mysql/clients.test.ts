// Servers: mysql

import assert from 'node:assert/strict';
import { test } from 'node:test';
import knex from 'knex';
import callbacks from 'mysql2';
import { createConnection, createPool } from 'mysql2/promise';
import { Sequelize } from 'sequelize';
import { mysql } from '../../../src/backends/mysql/index.ts';
import { createLocks } from '../../../src/index.ts';
import { aborted, fails, isBusy, isFree, times } from '../../../src/testing/rig/expect.ts';
import { checkFence, tryLockTransaction } from '../../../src/transaction/index.ts';
import { startMysql } from '../../support/servers/mysql.ts';
import { open, outlastsSilence } from '../../support/sql-subjects.ts';

const { url, query } = await startMysql();

/** Settings that change how text is sent and what results look like. */
const awkward = {
  uri: url,
  charset: 'latin1',
  nestTables: true,
  namedPlaceholders: true,
  supportBigNumbers: true,
  bigNumberStrings: true,
  typeCast: () => 'mangled',
};

/** Each has one connection for the work. */
const clients = {
  'a pool of mysql2/promise': () => {
    const pool = createPool({ ...awkward, connectionLimit: 1 });
    return { given: { pool }, work: () => pool.query('DO 1'), end: () => pool.end() };
  },
  'a pool of mysql2': () => {
    const pool = callbacks.createPool({ uri: url, connectionLimit: 1 });
    return { given: { pool }, work: () => pool.promise().query('DO 1'), end: () => pool.promise().end() };
  },
  'one connection': async () => {
    const client = await createConnection(awkward);
    return { given: { client }, work: () => client.query('DO 1'), end: () => client.end() };
  },
  Knex: () => {
    const db = knex({ client: 'mysql2', connection: async () => ({ uri: url }), pool: { min: 0, max: 1 } });
    return { given: { knex: db }, work: () => db.raw('DO 1'), end: () => db.destroy() };
  },
  Sequelize: () => {
    const sequelize = new Sequelize(url, { logging: false, pool: { max: 1 } });
    return { given: { sequelize }, work: () => sequelize.query('SELECT 1'), end: () => sequelize.close() };
  },
};

for (const [kind, make] of Object.entries(clients)) {
  for (const engine of ['session', 'lease'] as const) {
    test(`${engine} locks on ${kind} meet those of a URL, and leave the work its connection`, async (t) => {
      const { given, work, end } = await make();
      t.after(end);
      const locks = createLocks(mysql({ ...given, engine }));
      const rival = await open(t, mysql({ url, engine }));
      const holds = await times(20, (n) => locks.mutex(`job:${n}`).acquire());
      await isBusy(rival.mutex('job:0'));

      const busy = await rival.mutex('busy').acquire();
      const waiter = locks.mutex('busy').run((held) => held.fence());
      await work();
      const token = await busy.fence();
      await busy.release();
      assert.ok((await waiter) > token);

      await locks.guarded(kind).update(() => '🔒 é');
      assert.equal((await rival.guarded(kind).read()).value, '🔒 é');
      assert.ok(holds.every((held) => held.isHeld()));
      await locks.close();
      await isFree(rival.mutex('job:0'));
      await work();
    });
  }
}

test('two Locks on one connection exclude each other, and leave it as it was', async (t) => {
  const connection = await createConnection(url);
  t.after(() => connection.end());
  const settings = async () => (await connection.query('SELECT @@wait_timeout, @@transaction_isolation'))[0];
  const before = await settings();
  const [a, b] = [createLocks(mysql({ connection }), { lease: '5s' }), createLocks(mysql({ connection }))];
  await a.mutex('x').run(async () => {
    await isBusy(b.mutex('x'));
    await b.close();
    await isBusy((await open(t, mysql({ url }))).mutex('x'));
  });
  await a.close();
  assert.deepEqual(await settings(), before);
  assert.equal(connection.connection.listenerCount('end'), 0);
});

test("no token is drawn inside the user's transaction, which a rollback would take back", async (t) => {
  const connection = await createConnection(url);
  t.after(() => connection.end());
  await using locks = createLocks(mysql({ connection }));
  await using held = await locks.mutex('x').acquire();
  await connection.beginTransaction();
  await assert.rejects(held.fence(), { code: 'UNAVAILABLE', message: /transaction/ });
  await connection.rollback();
  assert.ok((await held.fence()) > 0);
});

test('no token comes from a transaction that begins while it is being drawn', async (t) => {
  const connection = await createConnection(url);
  t.after(() => connection.end());
  await using locks = createLocks(mysql({ connection }));
  await locks.mutex('x').run((held) => held.fence());
  await using held = await locks.mutex('x').acquire();
  const raw = connection.connection;
  const query = t.mock.method(raw, 'query', (...check) => {
    query.mock.restore();
    raw.query(...check);
    raw.beginTransaction(() => {});
  });
  await fails('UNAVAILABLE', held.fence());
  await connection.rollback();
});

test("a long statement on the user's connection is no loss", async (t) => {
  const [connection, blocker] = [await createConnection(url), await createConnection(url)];
  t.after(() => Promise.all([connection.end(), blocker.end()]));
  await blocker.query("DO GET_LOCK('long', 0)");
  await outlastsSilence(t, mysql({ connection }), {
    begin: () => connection.query("DO GET_LOCK('long', 60)"),
    end: () => blocker.query("DO RELEASE_LOCK('long')"),
  });
});

test('a connection that has ended is refused, and not waited for', async (t) => {
  const connection = await createConnection(url);
  const locks = await open(t, mysql({ connection }));
  const held = await locks.mutex('x').acquire();
  await connection.end();
  await fails('LOST', aborted(held.signal));
  const error = await fails('UNAVAILABLE', locks.mutex('x').tryAcquire());
  assert.equal(error.transient, undefined);
});

test('a client of the wrong kind is INVALID', async () => {
  const pool = createPool(url);
  const postgresKnex = knex({ client: 'pg' });
  const wrong = [
    {},
    { pool: {} },
    { pool: null },
    { connection: pool },
    { url, pool },
    { knex: postgresKnex },
  ];
  for (const options of [...wrong, { sequelize: {} }, { url: 'postgres://db' }, { url: 'mysql://a,b/db' }])
    await fails('INVALID', () => mysql(options));
  await pool.end();
});

test("a pool's connection listener runs, and one that changes the database is refused", async (t) => {
  await query('CREATE DATABASE shop');
  const pool = createPool(url);
  t.after(() => pool.end());
  const statements = ["SET @greeted = 'yes'"];
  pool.on('connection', (connection) => {
    for (const statement of statements) connection.query(statement);
  });
  await open(t, mysql({ pool }));
  const greeted = "SELECT 1 FROM performance_schema.user_variables_by_thread WHERE VARIABLE_NAME = 'greeted'";
  assert.equal((await query(greeted)).length, 1);

  statements.push('USE shop');
  for (const engine of ['session', 'lease'] as const)
    await assert.rejects(open(t, mysql({ pool, engine })), {
      code: 'INVALID',
      message: /"shop".*database option/,
    });
  await isFree((await open(t, mysql({ pool, engine: 'lease', table: 'shop.locks' }))).mutex('x'));
});

test("a transaction's locks and fences do not depend on the user's settings for results", async (t) => {
  const [tx, rival] = [await createConnection(awkward), await createConnection(awkward)];
  t.after(() => Promise.all([tx.end(), rival.end()]));
  await Promise.all([tx.beginTransaction(), rival.beginTransaction()]);
  assert.equal(await tryLockTransaction(tx, 'x'), true);
  assert.equal(await tryLockTransaction(rival, 'x'), false);
  await checkFence(tx, 'x', 7);
  await fails('STALE', checkFence(tx, 'x', 6));
});

test('a mysql2 whose private members have changed is refused', async (t) => {
  const connection = await createConnection(url);
  t.after(() => connection.end());
  const changed = Object.create(connection.connection, { stream: { value: undefined } });
  assert.throws(() => mysql({ connection: changed }), { code: 'UNSUPPORTED', message: /stream/ });
});

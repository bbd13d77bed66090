// Servers: mysql, mariadb

import assert from 'node:assert/strict';
import { after, describe, type TestContext, test } from 'node:test';
import { createPool as createCallbackPool } from 'mysql2';
import mysql from 'mysql2/promise';
import { connect } from '../../../src/index.ts';
import {
  checkFence,
  lockedTransaction,
  lockTransaction,
  tryLockTransaction,
} from '../../../src/transaction/index.ts';
import { startMariadb, startMysql } from '../../support/servers/mysql.ts';
import { until } from '../../support/servers/process.ts';
import { lockCases } from './cases.ts';
import { ORMS } from './orms.ts';
import { rows } from './pools.ts';
import { workCases } from './work-cases.ts';

// With this setting, a wait that reached the server's own limit would undo the whole transaction.
const args = ['--innodb-rollback-on-timeout'];
const [MySQL, MariaDB] = await Promise.all([startMysql({ args }), startMariadb({ args })]);

for (const [product, { url }] of Object.entries({ MySQL, MariaDB })) {
  describe(product, () => {
    const pool = mysql.createPool(url);
    after(() => pool.end());

    // The tables of InnoDB's transactions are a cache, which frequent readers keep from being refreshed.
    const blocked = (id = '\\d+') =>
      until('a waiter', async () => {
        const [{ Status }] = await rows(pool, 'SHOW ENGINE INNODB STATUS');
        return new RegExp(`^LOCK WAIT.*\n.* thread id ${id},`, 'm').test(Status.split('\nTRANSACTIONS\n')[1]);
      });

    async function begin(t: TestContext) {
      const tx = await mysql.createConnection(url);
      t.after(() => tx.end());
      await tx.beginTransaction();
      return {
        tx,
        commit: () => tx.commit(),
        rollback: () => tx.rollback(),
        check: async () => assert.ok((await rows(tx, 'DO 0')).serverStatus & 1),
        blocked: () => blocked(String(tx.threadId)),
      };
    }

    lockCases({ begin, keepsPartial: true });
    workCases(url, pool, blocked);

    test("a user's result settings do not change our answers", async (t) => {
      for (const settings of [
        { nestTables: true },
        { nestTables: '_' },
        { rowsAsArray: true },
        { typeCast: false },
      ]) {
        const tx = await mysql.createConnection({ uri: url, ...settings });
        t.after(() => tx.end());
        await tx.beginTransaction();
        assert.equal(await tryLockTransaction(tx, 'shaped'), true);
        await checkFence(tx, 'shaped', 2);
        await assert.rejects(checkFence(tx, 'shaped', 1), { code: 'STALE' });
        await tx.rollback();
      }
    });

    test("an ORM's nestTables does not change our answers", async (t) => {
      for (const name of ['Kysely', 'Drizzle', 'Knex']) {
        for (const nestTables of ['true', '_']) {
          const orm = await ORMS[name](`${url}?nestTables=${nestTables}`);
          t.after(() => orm.close());
          await orm.transaction(async (tx) => {
            assert.equal(await tryLockTransaction(tx, 'nested', { url }), true);
            await checkFence(tx, 'nested', 2, { url });
            await assert.rejects(checkFence(tx, 'nested', 1, { url }), { code: 'STALE' });
          });
        }
      }
    });

    test("making the tables does not commit the user's transaction", async (t) => {
      await rows(pool, 'CREATE TABLE notes (n int)');
      const { tx, rollback } = await begin(t);
      await rows(tx, 'INSERT INTO notes VALUES (1)');
      await lockTransaction(tx, 'a', { table: 'new_locks' });
      await checkFence(tx, 'a', 1, { table: 'new_fences' });
      await rollback();
      assert.deepEqual(await rows(pool, 'SELECT * FROM notes'), []);
    });

    test('a transaction whose snapshot is older than the table is told to run again', async (t) => {
      const { tx, rollback } = await begin(t);
      await rows(tx, 'SELECT * FROM notes');
      const lock = () => lockTransaction(tx, 'a', { table: 'late_locks' });
      await assert.rejects(lock, { code: 'UNAVAILABLE', transient: true, message: /again/ });
      await rollback();
      await tx.beginTransaction();
      await rows(tx, 'SELECT * FROM notes');
      await lock();
    });

    test('callers with side connections of their own race for new names', async (t) => {
      const inside = new Set();
      const race = async (_, index: number) => {
        const { tx } = await begin(t);
        for (let round = 0; round < 25; round++) {
          await lockTransaction(tx, `race ${round}`, { url: `${url}?connectTimeout=${20_000 + index}` });
          assert.ok(!inside.has(round));
          inside.add(round);
          await rows(tx, 'DO 0');
          inside.delete(round);
          await rows(tx, `${index % 2 ? 'COMMIT' : 'ROLLBACK'} AND CHAIN`);
        }
      };
      await Promise.all(Array.from({ length: 5 }, race));
    });

    test('a lock taken first comes before the snapshot', async (t) => {
      const [a, b] = await Promise.all([begin(t), begin(t)]);
      await lockTransaction(a.tx, 'notes');
      const granted = lockTransaction(b.tx, 'notes');
      await b.blocked();
      await rows(a.tx, 'INSERT INTO notes VALUES (2)');
      await a.commit();
      await granted;
      assert.deepEqual(await rows(b.tx, 'SELECT * FROM notes'), [{ n: 2 }]);
    });

    test("a wait outlasts the user's own limit, and leaves it alone", async (t) => {
      const [a, b] = await Promise.all([begin(t), begin(t)]);
      await lockTransaction(a.tx, 'busy');
      await rows(b.tx, 'SET innodb_lock_wait_timeout = 1');
      await assert.rejects(lockTransaction(b.tx, 'busy', { timeout: 1200 }), { code: 'TIMEOUT' });
      await b.check();
      assert.deepEqual(await rows(b.tx, 'SELECT @@innodb_lock_wait_timeout AS seconds'), [{ seconds: 1 }]);
    });

    test('unused rows are swept, and a held one is not', async (t) => {
      const [a, b, c] = await Promise.all([begin(t), begin(t), begin(t)]);
      const options = { table: 'swept' };
      await lockTransaction(
        a.tx,
        Array.from({ length: 50 }, (_, n) => `old ${n}`),
        options,
      );
      await a.commit();
      await lockTransaction(b.tx, 'held', options);
      for (const { id } of await rows(pool, "SELECT id FROM swept WHERE kind = 'used'"))
        await pool.query("UPDATE swept SET at = at - 60 WHERE id = ? AND kind = 'used'", [id]);
      await until('a sweep', async () => {
        await lockTransaction(c.tx, 'new', options);
        return (await rows(pool, 'SELECT id FROM swept')).length === 4;
      });
      assert.equal(await tryLockTransaction(c.tx, 'held', options), false);
      assert.equal(await tryLockTransaction(c.tx, 'old 1', options), true);
    });

    test('what cannot be locked is refused', async (t) => {
      const { tx, commit } = await begin(t);
      await using locks = await connect('memory:');
      await assert.rejects(lockedTransaction(locks.mutex('a'), tx, assert.fail), { code: 'INVALID' });
      await assert.rejects(lockTransaction(pool, 'a'), { code: 'INVALID', message: /a pool/ });
      await assert.rejects(lockTransaction(tx, { native: 'a' }), { code: 'UNSUPPORTED' });
      const absent = lockTransaction(tx, 'a', { table: 'absent', createSchema: false });
      await assert.rejects(absent, { code: 'UNAVAILABLE', message: /absent' doesn't exist/ });
      await commit();
      const outside = { code: 'INVALID', message: /outside a transaction/ };
      await assert.rejects(lockTransaction(tx, 'a'), outside);
      await assert.rejects(checkFence(tx, 'a', 1), outside);
    });

    test("mysql2's callback interface works, with a pool of one and rows as arrays", async (t) => {
      const callbacks = createCallbackPool({ uri: url, connectionLimit: 1, rowsAsArray: true });
      t.after(() => callbacks.promise().end());
      await using locks = await connect('memory:');
      const work = (tx) => tryLockTransaction(tx.connection, 'callbacks');
      assert.equal(await lockedTransaction(locks.mutex('a'), callbacks, work), true);
    });
  });
}

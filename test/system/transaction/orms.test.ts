// Servers: postgres, mysql

import assert from 'node:assert/strict';
import { after, before, describe, test } from 'node:test';
import { mysql } from '../../../src/backends/mysql/index.ts';
import { postgres } from '../../../src/backends/postgres/index.ts';
import { connect, createLocks } from '../../../src/index.ts';
import { consume, tableRows } from '../../../src/recipes/consume/index.ts';
import { isBusy, sleep } from '../../../src/testing/rig/expect.ts';
import {
  checkFence,
  lockedTransaction,
  lockTransaction,
  tryLockTransaction,
} from '../../../src/transaction/index.ts';
import { startMysql } from '../../support/servers/mysql.ts';
import { startPostgres } from '../../support/servers/postgres.ts';
import { type Orm, ormsFor } from './orms.ts';
import { openPool, rows } from './pools.ts';
import { storeCases } from './store-cases.ts';

const [PostgreSQL, MySQL] = await Promise.all([startPostgres(), startMysql()]);
const locks = await connect('memory:');
after(() => locks.close());

for (const [product, { url }] of Object.entries({ PostgreSQL, MySQL })) {
  for (const [name, openOrm] of ormsFor(url)) {
    describe(`${name} on ${product}`, () => {
      const pool = openPool(url);
      const side = ['Kysely', 'Prisma'].includes(name) && product === 'MySQL' ? { url } : {};
      const lock = locks.mutex(name);
      const rival = (work) => lockedTransaction(locks.mutex('rival'), pool, work);
      const isFree = () => rival((tx) => tryLockTransaction(tx, name));
      const states = async () =>
        (await rows(pool, 'SELECT state FROM jobs ORDER BY id')).map((row) => row.state);
      const insert = (tx, id: number) => orm.run(tx, `INSERT INTO jobs VALUES (${id}, 'unprocessed')`);
      const backend = product === 'MySQL' ? mysql : postgres;
      const table = `locks_${name.replace(/\W/g, '')}`;
      const open = () => createLocks(backend({ db: orm.db, engine: 'lease', table }));
      let orm: Orm;
      before(async () => {
        orm = await openOrm(url);
        await rows(pool, 'DROP TABLE IF EXISTS jobs');
        await rows(pool, 'CREATE TABLE jobs (id bigint PRIMARY KEY, state varchar(20))');
      });
      after(() => Promise.all([orm.close(), pool.end()]));

      test('a lock lasts as long as the transaction', async () => {
        await orm.transaction(async (tx) => {
          await lockTransaction(tx, name, side);
          assert.equal(await isFree(), false);
        });
        assert.equal(await isFree(), true);
      });

      test('the transaction commits after a timeout', async () => {
        await rival(async (holder) => {
          await lockTransaction(holder, name);
          await orm.transaction(async (tx) => {
            await insert(tx, 1);
            assert.equal(await tryLockTransaction(tx, name, side), false);
            await assert.rejects(lockTransaction(tx, name, { ...side, timeout: 300 }), { code: 'TIMEOUT' });
            await insert(tx, 2);
          });
        });
        assert.equal((await states()).length, 2);
      });

      test('a stale token rolls lockedTransaction back', async () => {
        const write = (token: number) =>
          lockedTransaction(lock, orm.db, async (tx) => {
            await insert(tx, token);
            await checkFence(tx, name, token, { ...side, table: `fences_${name.replace(/\W/g, '')}` });
            return token;
          });
        assert.equal(await write(4), 4);
        await assert.rejects(write(3), { code: 'STALE' });
        assert.equal((await states()).length, 3);
      });

      test('lockedTransaction sets the isolation level and access of one transaction', async () => {
        // The subquery gives several rows, which is an error, if the count is not what the level promises.
        const seesInsert = (expected: boolean) => async (tx) => {
          await orm.run(tx, 'SELECT 1 FROM jobs');
          await rows(pool, "INSERT INTO jobs VALUES (9, 'failed')");
          await orm.run(
            tx,
            `SELECT (SELECT id FROM jobs WHERE (SELECT COUNT(*) FROM jobs) ${expected ? '<>' : '='} 4)`,
          );
          await rows(pool, 'DELETE FROM jobs WHERE id = 9');
        };
        for (const readOnly of [false, true]) {
          await lockedTransaction(lock, orm.db, seesInsert(true), { isolation: 'read committed', readOnly });
          await lockedTransaction(lock, orm.db, seesInsert(false), {
            isolation: 'repeatable read',
            readOnly,
          });
        }
        const write = lockedTransaction(lock, orm.db, (tx) => insert(tx, 5), { readOnly: true });
        await assert.rejects(write, (error) => /read.only/i.test(`${error.message} ${error.cause}`));
        await lockedTransaction(lock, orm.db, (tx) => insert(tx, 5));
      });

      test("lockedTransaction passes on the library's own options, or refuses them", async () => {
        const run = (transaction: object, work) => lockedTransaction(lock, orm.db, work, { transaction });
        const readOnly = {
          Knex: { readOnly: true },
          MikroORM: { readOnly: true },
          Drizzle: { accessMode: 'read only' },
        };
        if (name in readOnly) {
          const write = run(readOnly[name], (tx) => insert(tx, 6));
          await assert.rejects(write, (error) => /read.only/i.test(`${error.message} ${error.cause}`));
        } else if (name === 'Prisma') {
          await assert.rejects(
            run({ timeout: 20 }, () => sleep(100)),
            /timeout for this transaction was 20 ms/,
          );
        } else if (['Kysely', 'TypeORM', 'postgres.js'].includes(name)) {
          await assert.rejects(run({}, assert.fail), { code: 'INVALID', message: /takes no options/ });
        } else if (name === 'Sequelize') {
          assert.equal(await run({ benchmark: true }, (tx) => tx.options.benchmark), true);
        } else if (name === 'pg-promise') {
          assert.equal(await run({ tag: 'ours' }, (tx) => tx.ctx.tag), 'ours');
        }
        await assert.rejects(run(5, assert.fail), { code: 'INVALID' });
      });

      test('an instance and a transaction are not taken for each other', async () => {
        await assert.rejects(lockTransaction(orm.db, name), { code: 'INVALID', message: /not a pool/ });
        await orm.transaction((tx) =>
          assert.rejects(lockedTransaction(lock, tx, assert.fail), { code: 'INVALID' }),
        );
      });

      test('as db, it has the same leases, tokens and values as a URL', () =>
        storeCases(open(), `${url}?engine=lease&table=${table}`, name));

      test('as db, it takes session locks or asks for leases', async (t) => {
        const withSessions = () => createLocks(backend({ db: orm.db }));
        if (/Kysely|Prisma|postgres\.js/.test(name))
          return assert.throws(withSessions, { code: 'INVALID', message: /engine: 'lease'/ });
        const [ours, theirs] = [withSessions(), await connect(url)];
        t.after(() => Promise.all([ours.close(), theirs.close()]));
        // The pool's only connection is in use.
        await orm.transaction(() => ours.mutex(name).run(() => isBusy(theirs.mutex(name))));
      });

      test('as db, it keeps a lease out of the transaction in which it was asked for', async (t) => {
        const [ours, theirs] = [open(), await connect(`${url}?engine=lease&table=${table}`)];
        t.after(() => Promise.all([ours.close(), theirs.close()]));
        let taken: Promise<unknown>;
        const rolledBack = orm.transaction(async (tx) => {
          assert.throws(() => backend({ db: tx, engine: 'lease' }), { code: 'INVALID', message: /rollback/ });
          taken = ours.mutex('kept').acquire();
          await orm.run(tx, 'SELECT 1');
          throw new Error('roll back');
        });
        await assert.rejects(rolledBack, /roll back/);
        await taken;
        await isBusy(theirs.mutex('kept'));
      });

      test('consume works through the table', async () => {
        const seen = [];
        await consume(locks, tableRows(orm.db, { table: 'jobs' }), (row) => seen.push(Number(row.id)));
        assert.deepEqual(seen, [1, 2, 4, 5]);
        assert.deepEqual(await states(), Array(4).fill('processed'));
      });
    });
  }
}

// Servers: postgres, mysql, mariadb

import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { backendByUrl } from '../../../src/connect.ts';
import { connect } from '../../../src/index.ts';
import { checkFence, lockedTransaction, lockTransaction } from '../../../src/transaction/index.ts';
import { queryMysql, startMariadb, startMysql } from '../../support/servers/mysql.ts';
import { startPostgres } from '../../support/servers/postgres.ts';
import { openPool, rows } from './pools.ts';

const [PostgreSQL, MySQL, MariaDB] = await Promise.all([startPostgres(), startMysql(), startMariadb()]);
// Before version 15, everybody may create there.
await PostgreSQL.query('REVOKE CREATE ON SCHEMA public FROM PUBLIC');

for (const [product, { url, query }] of Object.entries({ PostgreSQL, MySQL, MariaDB })) {
  const isPostgres = product === 'PostgreSQL';
  const names = ['holdfast_locks', 'holdfast_fences', ...(isPostgres ? [] : ['holdfast_transaction_locks'])];
  const runScript = (sql: string) =>
    isPostgres ? query(sql) : queryMysql(`${url}?multipleStatements=true`, sql);
  const tablesLeft = () =>
    query("SELECT table_name FROM information_schema.tables WHERE table_name LIKE 'holdfast%'");

  /** Uses every table as a role that cannot make one. */
  async function workAs(role: string, prefix: string, createSchema: boolean) {
    const login = url.replace(/\/\/\w+@/, `//${role}@`);
    // MySQL lets a user into a database only with some right there.
    const asRole = prefix && !isPostgres ? login.replace(/holdfast$/, 'ops') : login;
    const options = (name: string) => ({ createSchema, ...(prefix && { table: prefix + name }) });
    const locks = await connect(`${asRole}?table=${prefix}holdfast_locks&createSchema=${createSchema}`);
    const pool = openPool(asRole);
    try {
      await assert.rejects(rows(pool, `CREATE TABLE ${prefix}mine (id int)`), /denied/);
      await lockedTransaction(locks.mutex('payroll'), pool, async (tx, held) => {
        await lockTransaction(tx, 'account', options('holdfast_transaction_locks'));
        await checkFence(tx, 'payroll', await held.fence(), options('holdfast_fences'));
        await assert.rejects(checkFence(tx, 'payroll', 1, options('holdfast_fences')), { code: 'STALE' });
      });
    } finally {
      await Promise.all([locks.close(), pool.end()]);
    }
  }

  describe(product, () => {
    for (const prefix of ['', 'ops.']) {
      const table = `${prefix}holdfast_locks`;
      const withRole = async (way: string) => {
        const role = prefix ? `${way}_ops` : way;
        await query(`CREATE USER ${role}`);
        return { role, setup: (await backendByUrl(`${url}?table=${table}`)).setup };
      };

      test(`the script for ${table} is enough for an unprivileged role, and can be undone`, async () => {
        const { role, setup } = await withRole('scripted');
        await runScript(setup.schema({ drop: false, grantTo: role }));
        assert.equal((await tablesLeft()).length, names.length);
        for (const createSchema of [false, true]) await workAs(role, prefix, createSchema);
        await runScript(setup.schema({ drop: true }));
        assert.deepEqual(await tablesLeft(), []);
      });

      test(`so is init for ${table}, which makes only what is missing`, async (t) => {
        const { role, setup } = await withRole('initialised');
        t.after(() => runScript(setup.schema({ drop: true })));
        const steps = (made: string[]) =>
          names.map((name) => `${made.includes(name) ? 'made' : 'found'} the table "${prefix}${name}"`);
        assert.deepEqual(await setup.init({}), steps(names));
        await query(`DROP TABLE ${prefix}holdfast_fences`);
        assert.deepEqual(await setup.init({ grantTo: role }), [
          ...steps(['holdfast_fences']),
          `granted their use to "${role}"`,
        ]);
        await workAs(role, prefix, false);
      });
    }
  });
}

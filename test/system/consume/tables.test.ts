// Servers: postgres, mysql

import assert from 'node:assert/strict';
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { after, describe, test } from 'node:test';
import { connect } from '../../../src/index.ts';
import { consume, tableRows } from '../../../src/recipes/consume/index.ts';
import { startMysql } from '../../support/servers/mysql.ts';
import { startPostgres } from '../../support/servers/postgres.ts';
import { openPool, rows } from '../transaction/pools.ts';

const JOBS = 450;
const [postgres, mysql] = await Promise.all([startPostgres(), startMysql()]);
const servers = [
  { product: 'PostgreSQL', url: postgres.url, mark: '"', bytes: 'bytea', one: "'\\x01'" },
  { product: 'MySQL', url: mysql.url, mark: '`', bytes: 'varbinary(8)', one: '0x01' },
];
const locks = await connect('memory:');
after(() => locks.close());

for (const { product, url, mark, bytes, one } of servers) {
  describe(product, () => {
    const pool = openPool(url);
    after(() => pool.end());

    test('four processes, two of them killed, finish every row and never share one', async (t) => {
      const jobs = Array.from({ length: JOBS }, (_, id) => `(${id}, 'unprocessed')`);
      await rows(pool, 'CREATE TABLE jobs (id int PRIMARY KEY, state varchar(20))');
      await rows(pool, 'CREATE TABLE log (n serial, job int, pid int, step varchar(5))');
      await rows(pool, `INSERT INTO jobs VALUES ${jobs}`);
      const script = new URL('worker.ts', import.meta.url);
      const workers = ['2', '9', 'never', 'never'].map((lastRow) => fork(script, [url, lastRow]));
      t.after(() => workers.map((worker) => worker.kill('SIGKILL')));
      const exits = workers.map((worker) => once(worker, 'exit').then(([code, signal]) => signal ?? code));
      await Promise.all(workers.map((worker) => once(worker, 'message')));
      for (const worker of workers) worker.send('go');
      await Promise.all(exits.slice(0, 2));
      for (const worker of workers.slice(2)) worker.send('the kills are over');
      assert.deepEqual(await Promise.all(exits), ['SIGKILL', 'SIGKILL', 0, 0]);

      assert.deepEqual(await rows(pool, 'SELECT DISTINCT state FROM jobs'), [{ state: 'processed' }]);
      const log = await rows(pool, 'SELECT job, pid, step FROM log ORDER BY n');
      const killed = workers.slice(0, 2).map(({ pid }) => pid);
      let retaken = 0;
      for (let id = 0; id < JOBS; id++) {
        const steps = log.filter(({ job }) => job === id);
        const pids = steps.filter(({ step }) => step === 'start').map(({ pid }) => pid);
        const earlier = pids.slice(0, -1);
        assert.ok(
          earlier.every((pid) => killed.includes(pid)),
          `row ${id} was taken from a live worker`,
        );
        assert.ok(
          steps.some(({ pid, step }) => pid === pids.at(-1) && step === 'end'),
          `row ${id} did not end`,
        );
        retaken += earlier.length;
      }
      assert.ok(retaken >= 2 && retaken <= 6, `${retaken} rows were taken again`);
    });

    test('a filter and a starting id choose the rows, and the filter is checked again under the lock', async () => {
      await rows(pool, 'CREATE TABLE mail (id int PRIMARY KEY, state varchar(20), kind varchar(20))');
      const kinds = ['a', 'a', 'b', 'other', 'a', 'b'];
      await rows(
        pool,
        `INSERT INTO mail VALUES ${kinds.map((kind, id) => `(${id}, 'unprocessed', '${kind}')`)}`,
      );
      const options = { table: 'mail', where: 'kind = ? OR kind = ? -- note', values: ['a', 'b'], after: 0 };
      await consume(locks, tableRows(pool, options), async () => {
        await rows(pool, "UPDATE mail SET kind = 'other' WHERE id IN (1, 4)");
      });
      assert.deepEqual(
        (await rows(pool, 'SELECT state FROM mail ORDER BY id')).map(({ state }) => state === 'processed'),
        [false, true, true, false, false, true],
      );
      for (const bad of [{ values: ['a'] }, { where: '' }, { after: null }]) {
        assert.throws(() => tableRows(pool, { ...options, ...bad }), { code: 'INVALID' });
      }
    });

    test('odd names, ids and states stay text', async () => {
      const [table, idColumn, stateColumn] = ['Odd "`; --', 'select', "it's $1"];
      const q = (name: string) => `${mark}${name.replaceAll(mark, mark + mark)}${mark}`;
      await rows(
        pool,
        `CREATE TABLE ${q(table)} (${q(idColumn)} varchar(20) PRIMARY KEY, ${q(stateColumn)} varchar(20))`,
      );
      await rows(
        pool,
        `INSERT INTO ${q(table)} VALUES ('a''?', 'new'), ('b', 'new'), ('c', 'other'), ('d', 'busy')`,
      );
      const states = { unprocessed: 'new', working: 'busy', processed: "done'\\?", failed: '' };
      const source = tableRows(pool, { table, idColumn, stateColumn, states });
      await consume(locks, source, (row) => assert.notEqual(row[idColumn], 'b'));
      const left = await rows(
        pool,
        `SELECT ${q(stateColumn)} AS state FROM ${q(table)} ORDER BY ${q(idColumn)}`,
      );
      assert.deepEqual(
        left.map(({ state }) => state),
        ["done'\\?", '', 'other', "done'\\?"],
      );
    });

    test('ids may be bytes, and states numbers', async () => {
      await rows(pool, `CREATE TABLE binaries (id ${bytes} PRIMARY KEY, state smallint)`);
      await rows(pool, `INSERT INTO binaries VALUES (${one}, 0), (${one.replace('01', 'ff')}, 0)`);
      const states = { unprocessed: 0, working: 1, processed: 2, failed: 3 };
      const names = [];
      await consume(locks, tableRows(pool, { table: 'binaries', states }), (_, held) =>
        names.push(held.name),
      );
      assert.deepEqual(names, ['binaries:01', 'binaries:ff']);
      assert.deepEqual(await rows(pool, 'SELECT DISTINCT state FROM binaries'), [{ state: 2 }]);
    });

    test('bad settings are refused, and a missing table is named', async () => {
      const bad = [{}, { table: 'a.b.c' }, { table: 'a?' }, { table: 'a', idColumn: '' }];
      for (const options of [...bad, { table: 'a', states: { failed: 'working' } }])
        assert.throws(() => tableRows(pool, options), { code: 'INVALID' });
      const missing = consume(locks, tableRows(pool, { table: 'absent' }), assert.fail);
      await assert.rejects(missing, { code: 'UNAVAILABLE', message: /absent/ });
    });
  });
}

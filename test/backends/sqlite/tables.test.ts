// The row consumer and fencing, on the user's own SQLite tables.
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { type TestContext, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { drizzle } from 'drizzle-orm/better-sqlite3';
import { Kysely, SqliteDialect } from 'kysely';
import Database from 'libsql';
import { sqlite } from '../../../src/backends/sqlite/index.ts';
import { createLocks } from '../../../src/index.ts';
import { consume, tableRows } from '../../../src/recipes/consume/index.ts';
import { checkFence, lockedTransaction, lockTransaction } from '../../../src/transaction/index.ts';
import { tempFolder } from '../../support/servers/process.ts';
import { query } from './support.ts';

/** Two connections to one file, with locks on each. A wait inside SQLite would outlast the test. */
function setUp(t: TestContext, schema: string) {
  const file = join(tempFolder('sqlite'), 'app.db');
  const [first, second] = [1, 2].map(() => {
    const db = new Database(file, { timeout: 600_000 });
    const locks = createLocks(sqlite({ db }));
    t.after(() => locks.close());
    return { db, locks };
  });
  first.db.exec(`PRAGMA journal_mode = WAL; ${schema}`);
  return { file, first, second };
}

const isPending = async (promise: Promise<unknown>) =>
  (await Promise.race([promise, sleep(30, 'timer')])) === 'timer';

test('two workers handle each row once, with their locks in the same file', async (t) => {
  const ids = Array.from({ length: 250 }, (_, id) => id);
  const { file, first, second } = setUp(
    t,
    `CREATE TABLE "odd \`jobs" (id INTEGER PRIMARY KEY, state TEXT); INSERT INTO "odd \`jobs" VALUES ${ids.map((id) => `(${id}, '0')`)}`,
  );
  const options = { table: 'odd `jobs', states: { unprocessed: 0, working: 1, processed: 2, failed: 3 } };
  const handled: number[] = [];
  await Promise.all(
    [first, second].map(({ db, locks }) =>
      consume(locks, tableRows<{ id: number }>(db, options), ({ id }) => handled.push(id), {
        concurrency: 8,
      }),
    ),
  );
  assert.deepEqual(
    handled.toSorted((a, b) => a - b),
    ids,
  );
  assert.deepEqual(query(file, 'SELECT DISTINCT state FROM "odd `jobs"'), [{ state: '2' }]);
});

test("a mark waits for the user's transaction and for other writers, and a misspelt column is an error", async (t) => {
  const { file, first, second } = setUp(t, "CREATE TABLE jobs AS SELECT x'01' AS id, 'unprocessed' AS state");
  const jobs = tableRows(first.db, { table: 'jobs' });
  const [id] = await jobs.next({ after: undefined, limit: 1 });
  for (const [{ db }, state] of [
    [first, 'working'],
    [second, 'failed'],
  ] as const) {
    db.exec('BEGIN IMMEDIATE');
    const marking = jobs.mark(id, state);
    assert.ok(await isPending(marking));
    db.exec('ROLLBACK');
    await marking;
    assert.deepEqual(query(file, 'SELECT state FROM jobs'), [{ state }]);
  }
  const misspelt = tableRows(first.db, { table: 'jobs', stateColumn: 'status' });
  await assert.rejects(misspelt.next({ after: undefined, limit: 1 }), { message: /no such column: status/ });
});

test('checkFence needs a transaction, waits for another, and refuses a stale token', async (t) => {
  const { first, second } = setUp(t, '');
  await assert.rejects(checkFence(first.db, 'a', 5), { code: 'INVALID', message: /outside a transaction/ });
  first.db.exec('BEGIN');
  await assert.rejects(checkFence(first.db, 'a', 5, { createSchema: false }), { message: /no such table/ });
  await assert.rejects(lockTransaction(first.db, 'a'), { code: 'UNSUPPORTED', message: /BEGIN IMMEDIATE/ });
  await checkFence(first.db, 'a', 5);
  first.db.exec('COMMIT; BEGIN');
  await checkFence(first.db, 'a', Number.MAX_SAFE_INTEGER);

  second.db.exec('BEGIN');
  const checking = checkFence(second.db, 'a', 6);
  assert.ok(await isPending(checking));
  first.db.exec('COMMIT');
  await assert.rejects(checking, { code: 'STALE' });
  await checkFence(second.db, 'b', 1);
  second.db.exec('COMMIT');
});

test('lockedTransaction can fence with locks in the same file, takes turns, and rolls back', async (t) => {
  const { file, first, second } = setUp(t, 'CREATE TABLE payments (n)');
  const pay = ({ db, locks }: typeof first, name: string, n: number) =>
    lockedTransaction(locks.mutex(name), db, async (tx, held) => {
      await checkFence(tx, name, await held.fence());
      tx.exec(`INSERT INTO payments VALUES (${n})`);
      await sleep(5);
      if (n < 0) throw new Error('declined');
    });
  await Promise.all([
    pay(first, 'a', 1),
    pay(first, 'b', 2),
    pay(second, 'a', 3),
    assert.rejects(pay(first, 'c', -1), /declined/),
  ]);
  assert.deepEqual(query(file, 'SELECT n FROM payments ORDER BY n'), [{ n: 1 }, { n: 2 }, { n: 3 }]);
});

test('the consumer and checkFence work through a query builder', async (t) => {
  const { first, second } = setUp(t, "CREATE TABLE jobs AS SELECT 1 AS id, 'unprocessed' AS state");
  const db = new Kysely({ dialect: new SqliteDialect({ database: second.db }) });
  assert.equal((await consume(first.locks, tableRows(db, { table: 'jobs' }), () => {})).processed, 1);
  await lockedTransaction(first.locks.mutex('a'), db, async (tx, held) =>
    checkFence(tx, 'a', await held.fence()),
  );
  await assert.rejects(
    db.transaction().execute((tx) => checkFence(tx, 'a', 0)),
    { code: 'STALE' },
  );
});

test('Drizzle stands for the database under it, and its synchronous transaction is refused', async (t) => {
  const db = drizzle(setUp(t, '').first.db);
  await using locks = createLocks(sqlite({ db }));
  await lockedTransaction(locks.mutex('a'), db, async (tx, held) => checkFence(tx, 'a', await held.fence()));
  assert.deepEqual(db.all('SELECT token FROM holdfast_fences'), [{ token: 1 }]);
  const { checking } = db.transaction((tx) => ({ checking: checkFence(tx, 'a', 1) }));
  await assert.rejects(checking, { code: 'INVALID', message: /give Drizzle itself/ });
});

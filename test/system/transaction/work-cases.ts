import assert from 'node:assert/strict';
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { type TestContext, test } from 'node:test';
import { connect } from '../../../src/index.ts';
import { checkFence, lockedTransaction, lockTransaction } from '../../../src/transaction/index.ts';
import { type Pool, rows } from './pools.ts';

/** What `lockedTransaction` and `checkFence` are for, shown on a server's plain driver. */
export function workCases(url: string, pool: Pool, blocked: () => Promise<unknown>): void {
  const isolation = 'repeatable read';
  const read = async (db: object, column: string) =>
    (await rows(db, `SELECT ${column} FROM staff`))[0][column];

  async function setUp(t: TestContext, locksUrl = 'memory:') {
    await rows(pool, 'DROP TABLE IF EXISTS staff');
    await rows(pool, 'CREATE TABLE staff (title varchar(20), salary int)');
    await rows(pool, "INSERT INTO staff VALUES ('clerk', 100)");
    const locks = await connect(locksUrl);
    t.after(() => locks.close());
    return { locks, lock: locks.mutex('staff') };
  }

  test('a waiter that begins before it locks misses the last commit, and lockedTransaction does not', async (t) => {
    const { locks, lock } = await setUp(t);
    const raise = (tx: object) => rows(tx, 'UPDATE staff SET salary = salary + 10');
    const unrelated = (name: string, work) => lockedTransaction(locks.mutex(name), pool, work, { isolation });
    let waiter;
    await unrelated('holder', async (tx) => {
      await lockTransaction(tx, 'staff');
      await raise(tx);
      waiter = unrelated('waiter', async (late) => {
        await read(late, 'title');
        await lockTransaction(late, 'staff');
        return read(late, 'salary');
      });
      await blocked();
    });
    assert.deepEqual([await waiter, await read(pool, 'salary')], [100, 110]);

    await lockedTransaction(lock, pool, async (tx) => {
      await raise(tx);
      const work = (late: object) => read(late, 'title').then(() => read(late, 'salary'));
      waiter = lockedTransaction(lock, pool, work, { isolation });
    });
    assert.equal(await waiter, 120);
  });

  test('a report sees half a promotion, until it runs in one read-only snapshot', async (t) => {
    const { locks } = await setUp(t);
    const report = async (db: object, promotion: string) => {
      const title = await read(db, 'title');
      await rows(pool, `UPDATE staff SET ${promotion}`);
      return [title, await read(db, 'salary')];
    };
    assert.deepEqual(await report(pool, "title = 'manager', salary = 200"), ['clerk', 200]);
    const whole = (tx: object) => report(tx, "title = 'director', salary = 300");
    const options = { isolation, readOnly: true } as const;
    assert.deepEqual(await lockedTransaction(locks.mutex('report'), pool, whole, options), ['manager', 200]);
  });

  test('a read-only transaction refuses writes, and the next one takes them', async (t) => {
    const { lock } = await setUp(t);
    const write = (tx: object) => rows(tx, 'UPDATE staff SET salary = salary + 1');
    await assert.rejects(lockedTransaction(lock, pool, write, { readOnly: true }), /read.only/i);
    await lockedTransaction(lock, pool, write);
    assert.equal(await read(pool, 'salary'), 101);
  });

  test('a lock lost under the work rolls the transaction back', async (t) => {
    const { locks, lock } = await setUp(t);
    const work = async (tx: object) => {
      await rows(tx, 'UPDATE staff SET salary = 0');
      await locks.forceRelease('staff');
    };
    await assert.rejects(lockedTransaction(lock, pool, work), { code: 'LOST' });
    assert.equal(await read(pool, 'salary'), 100);
  });

  test('session locks leave the whole pool to the work', async (t) => {
    const { locks } = await setUp(t, url);
    const work = (_, index: number) =>
      lockedTransaction(locks.mutex(`name ${index % 15}`), pool, (tx) =>
        rows(tx, 'UPDATE staff SET salary = salary + 1'),
      );
    await Promise.all(Array.from({ length: 30 }, work));
    assert.equal(await read(pool, 'salary'), 130);
  });

  test('a holder that was stopped past its lease has its write refused', async (t) => {
    const { lock } = await setUp(t, `${url}?engine=lease`);
    const holder = fork(new URL('stopped-holder.ts', import.meta.url), [url]);
    t.after(() => holder.kill('SIGKILL'));
    const [oldToken] = await once(holder, 'message');
    holder.kill('SIGSTOP');
    await lockedTransaction(lock, pool, async (tx, held) => {
      assert.ok((await held.fence()) > oldToken);
      await checkFence(tx, 'staff', await held.fence());
      await rows(tx, "UPDATE staff SET title = 'successor'");
    });
    holder.kill('SIGCONT');
    holder.send('write');
    assert.equal((await once(holder, 'message'))[0], 'STALE');
    assert.equal(await read(pool, 'title'), 'successor');
  });
}

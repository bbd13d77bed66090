// An application on one SQLite driver, for Node or Bun. Usage: application.mjs CASE DRIVER FILE
import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect, createLocks } from 'holdfast';
import { consume, tableRows } from 'holdfast/consume';
import { sqlite } from 'holdfast/sqlite';
import { checkFence, lockedTransaction } from 'holdfast/transaction';

const [name, driver, file] = process.argv.slice(2);

async function open(path = file, options = {}) {
  const { DatabaseSync, Database, default: exported } = await import(driver);
  return new (DatabaseSync ?? Database ?? exported)(path, ...(Object.keys(options).length ? [options] : []));
}

const first = (db, text) => Object.values(db.prepare(text).all()[0])[0];

/** Checks that `promise` is still pending after several timers have run. */
async function staysPending(promise) {
  for (let turn = 0; turn < 5; turn++)
    assert.equal(await Promise.race([promise, sleep(10, 'timer')]), 'timer');
}

const cases = {
  /** A wait inside SQLite would outlast the test, because the writer is on this thread. */
  async busy() {
    for (const mode of ['delete', 'wal']) {
      const [db, writer] = [await open(file + mode), await open(file + mode)];
      db.exec(`PRAGMA journal_mode = ${mode}; PRAGMA busy_timeout = 600000; PRAGMA synchronous = 1`);
      const locks = createLocks(sqlite({ db }));
      for (const lock of ['before the table exists', 'after']) {
        writer.exec('BEGIN EXCLUSIVE');
        const [trying, looking] = [locks.mutex(lock).tryAcquire(), locks.inspect('other')];
        await staysPending(trying);
        assert.equal(first(db, 'PRAGMA busy_timeout'), 600000);
        writer.exec('COMMIT');
        await (await trying).release();
        await looking;
      }
      await locks.close();
      const settings = ['busy_timeout', 'synchronous', 'journal_mode'].map((name) =>
        first(db, `PRAGMA ${name}`),
      );
      assert.deepEqual(settings, [600000, 1, mode]);
      // This fails if a statement of ours was left running.
      writer.exec('BEGIN EXCLUSIVE; COMMIT');
    }
  },

  async transaction() {
    const db = await open();
    const [locks, others] = [createLocks(sqlite({ db })), await connect(`sqlite:${file}?driver=${driver}`)];
    db.exec('CREATE TABLE orders (id INTEGER PRIMARY KEY); BEGIN; INSERT INTO orders VALUES (7)');
    const acquiring = locks.mutex('a').acquire();
    await staysPending(acquiring);
    db.exec('ROLLBACK');
    const held = await acquiring;
    assert.equal(first(db, 'SELECT count(*) FROM orders'), 0);
    assert.equal(first(db, 'SELECT last_insert_rowid()'), 7);
    assert.equal(await others.mutex('a').tryAcquire(), null);
    await held.release();
    await Promise.all([locks.close(), others.close()]);
  },

  async tables() {
    const db = await open();
    const locks = createLocks(sqlite({ db }));
    db.exec("CREATE TABLE jobs (id INTEGER PRIMARY KEY, state); INSERT INTO jobs VALUES (1, 'unprocessed')");
    const fence = (token) => lockedTransaction(locks.mutex('a'), db, (tx) => checkFence(tx, 'a', token));
    await consume(locks, tableRows(db, { table: 'jobs' }), async (_, held) => fence(await held.fence()));
    assert.equal(first(db, 'SELECT state FROM jobs'), 'processed');
    await assert.rejects(fence(0), { code: 'STALE' });
    await locks.close();
  },

  async refusals() {
    const db = await open();
    await createLocks(sqlite({ db })).mutex('a').run(Boolean);
    // libsql ignores its option.
    const reader = await open(file, driver === 'node:sqlite' ? { readOnly: true } : { readonly: true });
    if (driver === 'libsql') reader.exec('PRAGMA query_only = 1');
    const acquire = (db) => createLocks(sqlite({ db })).mutex('a').acquire();
    await assert.rejects(acquire(reader), {
      code: 'UNAVAILABLE',
      message: /is read-only; let this user write/,
    });
    db.close();
    await assert.rejects(acquire(db), { code: 'UNAVAILABLE', message: /has been closed/ });
  },

  /** Appends its tokens to a file in two steps, so that two holders at once would lose one. */
  async append() {
    const locks = await connect(`sqlite://${file}?driver=${driver}`);
    writeFileSync(`${file}.started`, '.', { flag: 'a' });
    while (readFileSync(`${file}.started`).length < 4) await sleep(10);
    for (let turn = 0; turn < 25; turn++) {
      await locks.mutex('tokens').run(async (held) => {
        const before = readFileSync(`${file}.tokens`, 'utf8');
        writeFileSync(`${file}.tokens`, `${before} ${await held.fence()}`);
      });
    }
    await locks.close();
  },

  async crash() {
    const db = await open();
    db.exec('PRAGMA journal_mode = WAL; PRAGMA synchronous = 0');
    const held = await createLocks(sqlite({ db }), { lease: '1s' }).mutex('a').acquire();
    writeFileSync(`${file}.token`, `${await held.fence()}`);
    process.kill(process.pid, 'SIGKILL');
  },

  async guess() {
    await connect(`sqlite:${file}`).then(
      (locks) => locks.close(),
      (error) => console.log(error.code, error.message),
    );
  },
};

await cases[name]();

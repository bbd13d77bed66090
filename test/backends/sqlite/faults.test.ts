import assert from 'node:assert/strict';
import { chmodSync, existsSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { test } from 'node:test';
import Database from 'libsql';
import { checkJournal } from '../../../src/backends/sqlite/admin.ts';
import { sqlite } from '../../../src/backends/sqlite/index.ts';
import { connect, createLocks } from '../../../src/index.ts';
import { isRoot, tempFolder, unprivileged } from '../../support/servers/process.ts';
import { keysIn, query } from './support.ts';

const newFile = () => join(tempFolder('sqlite', unprivileged), 'app.db');
const urlOf = (file: string, params = '') => `sqlite:${file}?driver=libsql${params}`;

test('a URL or an option that would lock somewhere unexpected is refused', () => {
  const refused: [object, RegExp][] = [
    [{ url: 'sqlite:' }, /names a file/],
    [{ url: 'sqlite://app.db' }, /names a file/],
    [{ url: 'sqlite:file:app.db' }, /names a file/],
    [{ url: 'sqlite:~/app.db' }, /names a file/],
    [{ url: 'sqlite::memory:' }, /private to its connection/],
    [{ url: 'sqlite:app.db?mode=memory' }, /unknown URL parameter "mode"/],
    [{ url: 'sqlite:app.db?driver=sqlite3' }, /unknown driver/],
    [{ url: 'sqlite:app.db?engine=session' }, /only the lease engine/],
    [{ url: 'sqlite:app.db?table=other.locks' }, /no schema/],
    [{ db: { query() {} } }, /db must be a database of node:sqlite/],
    [{ db: new Database(':memory:'), driver: 'libsql' }, /no effect beside db/],
  ];
  for (const [options, message] of refused)
    assert.throws(() => sqlite(options), { code: 'INVALID', message });
});

test('a relative path, an absolute one and the open database are one place', async () => {
  const file = newFile();
  const db = new Database(file);
  const sources = [
    { db },
    { db: { $client: db } },
    { url: urlOf(file) },
    { url: urlOf(relative('.', file)) },
  ];
  const [first, ...others] = await Promise.all(sources.map((source) => sqlite(source).setup.locate()));
  for (const place of others) assert.deepEqual(place, first);
  assert.match(first.database, /app\.db$/);
});

test('a missing folder is named, and is not made', async () => {
  const file = join(dirname(newFile()), 'missing/app.db');
  await assert.rejects(connect(urlOf(file)), {
    code: 'UNAVAILABLE',
    message: /missing" does not exist: make it/,
  });
  assert.ok(!existsSync(dirname(file)));
});

test('a file that is not a database, and a table that is not ours, are left as they are', async () => {
  const [text, file] = [newFile(), newFile()];
  writeFileSync(text, 'notes\n'.repeat(100));
  await assert.rejects(connect(urlOf(text)), { code: 'UNAVAILABLE', message: /not a database; open it/ });
  assert.equal(readFileSync(text, 'utf8'), 'notes\n'.repeat(100));
  query(file, 'CREATE TABLE orders AS SELECT 1 AS id');
  await assert.rejects(connect(urlOf(file, '&table=orders')), { message: /"orders" is not holdfast's/ });
  assert.deepEqual(query(file, 'SELECT * FROM orders'), [{ id: 1 }]);
});

test('a read-only file is refused with the remedy, and keeps its data', async (t) => {
  const file = newFile();
  query(file, 'CREATE TABLE orders (id)');
  await using before = await connect(urlOf(file));
  await before.guarded('total').update(() => 7);
  chmodSync(file, 0o444);
  // Root may write to any file.
  if (isRoot) process.seteuid(unprivileged.uid);
  t.after(() => isRoot && process.seteuid(0));
  await using locks = createLocks(sqlite({ url: urlOf(file) }));
  const message = /app\.db" is read-only; let this user write to the file and its folder/;
  await assert.rejects(locks.mutex('a').acquire(), { code: 'UNAVAILABLE', message });
  const [finding] = await sqlite({ url: urlOf(file) }).setup.diagnose();
  assert.equal(finding.level, 'error');
  assert.match(finding.message, message);
  assert.equal((await locks.guarded('total').read()).value, 7);
});

test('an oversized value is refused, and the last one stays', async () => {
  await using locks = await connect(urlOf(newFile()));
  const value = locks.guarded('report');
  await value.update(() => 'small');
  await assert.rejects(
    value.update(() => 'x'.repeat(2 ** 21)),
    { code: 'INVALID', message: /limit/ },
  );
  assert.equal((await value.update((last) => `${last} still`)).value, 'small still');
});

test('a call inside a transaction that never ends says so', async () => {
  const db = new Database(':memory:');
  db.exec('BEGIN');
  await assert.rejects(sqlite({ db }).setup.init({}), {
    code: 'UNAVAILABLE',
    message: /before BEGIN or after COMMIT/,
  });
  assert.ok(db.inTransaction);
});

test("commits are flushed whatever the user's setting, and a burst shares them and lets timers run", async () => {
  const db = new Database(newFile());
  db.exec('PRAGMA journal_mode = WAL; PRAGMA synchronous = 0');
  db.defaultSafeIntegers(true);
  const exec = db.exec.bind(db);
  const commits: { level: unknown; turn: number }[] = [];
  let turn = 0;
  let immediate = setImmediate(function count() {
    turn++;
    immediate = setImmediate(count).unref();
  });
  await using locks = createLocks(sqlite({ db }));
  await locks.inspect('creates the table');
  db.exec = (text) => {
    if (text === 'BEGIN IMMEDIATE')
      commits.push({ level: db.prepare('PRAGMA synchronous').raw().get()[0], turn });
    return exec(text);
  };
  await Promise.all(
    Array.from({ length: 500 }, (_, n) => locks.mutex(`job ${n}`).run((held) => held.fence())),
  );
  clearImmediate(immediate);
  assert.deepEqual([...new Set(commits.map(({ level }) => level))], [3n]);
  assert.ok(commits.length < 200, `${commits.length} commits`);
  assert.equal(new Set(commits.map(({ turn }) => turn)).size, commits.length);
});

test('schema, init and createSchema=false agree, on a table with an odd name', async () => {
  const [byScript, byInit] = [newFile(), newFile()];
  const params = `&createSchema=false&table=${encodeURIComponent('my "locks"; --?')}`;
  await assert.rejects(connect(urlOf(byInit, params)), { message: /is missing; run `holdfast init`/ });
  const { setup } = sqlite({ url: urlOf(byInit, params) });
  assert.match((await setup.init({})).join(), /^made .*,made /);
  assert.match((await setup.init({})).join(), /^found .*,found /);
  await assert.rejects(setup.init({ grantTo: 'app' }), { code: 'INVALID' });
  new Database(byScript).exec(setup.schema({ drop: false }));
  const tablesIn = (file: string) => query(file, 'SELECT sql FROM sqlite_master');
  assert.deepEqual(tablesIn(byScript), tablesIn(byInit));
  await using locks = await connect(urlOf(byScript, params));
  assert.equal(await locks.mutex('a').run((held) => held.fence()), 1);
  new Database(byScript).exec(setup.schema({ drop: true }));
  assert.deepEqual(tablesIn(byScript), []);
});

test('only a new file gets a write-ahead log, and doctor reports the mode', async () => {
  const [fresh, existing] = [newFile(), newFile()];
  query(existing, 'CREATE TABLE orders (id)');
  await sqlite({ url: urlOf(fresh) }).setup.diagnose();
  const findings = await sqlite({ url: urlOf(existing) }).setup.diagnose();
  assert.deepEqual(query(fresh, 'PRAGMA journal_mode'), [{ journal_mode: 'wal' }]);
  assert.deepEqual(
    findings.map(({ check, level }) => `${check}: ${level}`),
    ['table: ok', 'file system: ok', 'journal: warning'],
  );
  assert.match(findings[2].message, /journal_mode = delete/);
  assert.deepEqual(await keysIn(existing), []);
  const [, inMemory] = await sqlite({ db: new Database(':memory:') }).setup.diagnose();
  assert.match(inMemory.message, /in memory/);

  const versions = ['3.44.5', '3.44.6', '3.45.1', '3.50.7', '3.51.2', '3.51.3', '3.52.0'];
  const warned = versions.filter((version) => checkJournal('wal', version).level === 'warning');
  assert.deepEqual(warned, ['3.44.5', '3.45.1', '3.51.2']);
});

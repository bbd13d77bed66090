// Servers: postgres, pgbouncer, mysql

import assert from 'node:assert/strict';
import { once } from 'node:events';
import { readdirSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import { type TestContext, test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { PGlite } from '@electric-sql/pglite';
import { neon, neonConfig } from '@neondatabase/serverless';
import { drizzle as mysqlProxy } from 'drizzle-orm/mysql-proxy';
import { drizzle as neonHttp } from 'drizzle-orm/neon-http';
import { drizzle as pgProxy } from 'drizzle-orm/pg-proxy';
import { drizzle as onPglite } from 'drizzle-orm/pglite';
import { build } from 'esbuild';
import { createPool } from 'mysql2/promise';
import pg from 'pg';
import postgresJs from 'postgres';
import { mysql } from '../../../src/backends/mysql/index.ts';
import { postgres } from '../../../src/backends/postgres/index.ts';
import { isTransient } from '../../../src/core/errors.ts';
import { connect, createLocks } from '../../../src/index.ts';
import { interop } from '../../../src/interop/index.ts';
import { aborted, comesFree, fails, isBusy, isFree, times } from '../../../src/testing/rig/expect.ts';
import {
  checkFence,
  lockedTransaction,
  lockTransaction,
  tryLockTransaction,
} from '../../../src/transaction/index.ts';
import { startMysql } from '../../support/servers/mysql.ts';
import { startPgBouncer } from '../../support/servers/pgbouncer.ts';
import { HOST } from '../../support/servers/ports.ts';
import { startPostgres } from '../../support/servers/postgres.ts';
import { exec, tempFolder } from '../../support/servers/process.ts';
import { ORMS } from './orms.ts';
import { storeCases } from './store-cases.ts';

const here = (path: string) => fileURLToPath(new URL(path, import.meta.url));
const [PostgreSQL, MySQL] = await Promise.all([startPostgres(), startMysql()]);
const leases = (backend: typeof mysql | typeof postgres, db: object) =>
  createLocks(backend({ db, engine: 'lease' }));

function pgPool(t: TestContext) {
  const pool = new pg.Pool({ connectionString: PostgreSQL.url });
  t.after(() => pool.end());
  return pool;
}

async function onPostgresJs(t: TestContext, url: string) {
  const db = postgresJs(url, { max: 2, prepare: false, onnotice() {} });
  const [ours, theirs] = [createLocks(postgres({ db })), await connect(PostgreSQL.url)];
  t.after(() => Promise.all([ours.close(), theirs.close()]).then(() => db.end()));
  return { db, ours, theirs };
}

test('postgres.js takes session locks, even through a transaction pooler', async (t) => {
  const pooler = await startPgBouncer(PostgreSQL, { mode: 'transaction' });
  const { db, ours, theirs } = await onPostgresJs(t, pooler.url);
  await times(8, (i) =>
    ours.mutex(`m${i}`).run(async (held) => {
      await Promise.all([db`SELECT 1`, held.fence(), isBusy(theirs.mutex(`m${i}`))]);
      assert.equal((await ours.inspect(`m${i}`)).holders.length, 1);
    }),
  );
  await theirs.mutex('m0').run(() => isBusy(ours.mutex('m0')));
  await ours.semaphore('s', { limit: 1 }).run(() => isBusy(theirs.semaphore('s', { limit: 1 })));

  await ours.readWrite('rw').upgradeable.run(async (held) => {
    await isFree(theirs.readWrite('rw').read);
    await held.convert('exclusive');
    await isBusy(theirs.readWrite('rw').read);
  });
  await isFree(theirs.mutex('rw'));

  await ours.mutex('left').acquire();
  const open = "SELECT backend_xid, backend_xmin FROM pg_stat_activity WHERE state = 'idle in transaction'";
  assert.deepEqual(await PostgreSQL.query(open), [{ backend_xid: null, backend_xmin: null }]);
  await ours.close();
  await isFree(theirs.mutex('left'));
  assert.deepEqual(await PostgreSQL.query(open), []);
});

test('a session lock on postgres.js is lost with its connection, and the next one works', async (t) => {
  const { ours, theirs } = await onPostgresJs(t, PostgreSQL.url);
  const held = await ours.mutex('killed').acquire();
  await theirs.forceRelease('killed', { killSession: true });
  await fails('LOST', aborted(held.signal));
  await comesFree(theirs.mutex('killed'));
  await ours.mutex('killed').run(() => isBusy(theirs.mutex('killed')));
});

test("a plain BEGIN on a client's only connection is not joined", async (t) => {
  const db = postgresJs(PostgreSQL.url, { max: 1, onnotice() {} });
  const locks = leases(postgres, db);
  t.after(() => locks.close().then(() => db.end()));
  await db`BEGIN`;
  await assert.rejects(locks.mutex('a').tryAcquire(), /cannot share a connection with a transaction/);
  await db`ROLLBACK`;
  await isFree(locks.mutex('a'));
});

test('Drizzle on PGlite serves as the store and for transactions', async (t) => {
  const client = await PGlite.create();
  const db = onPglite(client);
  assert.throws(() => postgres({ db }), /PGlite.*engine: 'lease'/);
  await storeCases(leases(postgres, db), leases(postgres, client), 'a');

  const locks = leases(postgres, db);
  t.after(() => locks.close().then(() => client.close()));
  const write = (on: object, token: number) =>
    lockedTransaction(locks.mutex('a'), on, (tx) =>
      lockTransaction(tx, 'b').then(() => checkFence(tx, 'a', token)),
    );
  await write(db, 2);
  await fails('STALE', write(client, 1));
  await client.exec('BEGIN');
  await assert.rejects(locks.mutex('a').tryAcquire(), /cannot share a connection with a transaction/);
  await client.exec('ROLLBACK');
});

test("Drizzle's proxy drivers serve as the store", async (t) => {
  const [onPg, onMysql] = [pgPool(t), createPool(MySQL.url)];
  t.after(() => onMysql.end());
  const viaPg = pgProxy((text, values) => onPg.query(text, values));
  const viaMysql = mysqlProxy(async (text, values) => ({ rows: await onMysql.query(text, values) }));
  await storeCases(leases(postgres, viaPg), `${PostgreSQL.url}?engine=lease`, 'proxy');
  await storeCases(leases(mysql, viaMysql), `${MySQL.url}?engine=lease`, 'proxy');
});

test("Drizzle on Neon's HTTP driver serves as the store, through a stand-in for Neon's proxy", async (t) => {
  const pool = pgPool(t);
  const front = createServer(async (request, response) => {
    const { query: text, params: values } = (await json(request)) as { query: string; params: unknown[] };
    await pool.query({ text, values, rowMode: 'array', types: { getTypeParser: () => String } }).then(
      ({ command, rowCount, rows, fields }) =>
        response.end(JSON.stringify({ command, rowCount, rows, fields })),
      ({ message, code }) => response.writeHead(400).end(JSON.stringify({ message, code })),
    );
  });
  await once(front.listen(0, HOST), 'listening');
  t.after(() => front.close().closeAllConnections());
  neonConfig.fetchEndpoint = `http://${HOST}:${front.address().port}/sql`;
  const db = neonHttp(neon(`postgres://app:secret@${HOST}/postgres`));
  const ours = createLocks(postgres({ db, engine: 'lease', table: 'neon' }));
  await storeCases(ours, `${PostgreSQL.url}?engine=lease&table=neon`, 'a');
});

test('through Prisma, a restart of the server is waited out', async (t) => {
  const server = await startPostgres();
  const { db, close } = await ORMS.Prisma(server.url);
  const locks = leases(postgres, db);
  t.after(() => locks.close().then(close));
  await isFree(locks.mutex('a'));
  await server.stop();
  await assert.rejects(locks.ready(), isTransient);
  await Promise.all([locks.mutex('a').run(() => {}), server.start()]);
});

test('Kysely is recognised when it has been minified', async (t) => {
  const outfile = join(tempFolder('kysely'), 'kysely.mjs');
  const stdin = { contents: "export * from 'kysely'", resolveDir: here('.') };
  await build({ stdin, outfile, bundle: true, minify: true, format: 'esm' });
  const { Kysely, MysqlDialect, PostgresDialect, PostgresAdapter } = await import(outfile);
  assert.doesNotMatch(PostgresAdapter.name, /postgres/i);
  const db = new Kysely({ dialect: new PostgresDialect({ pool: pgPool(t) }) });
  await storeCases(leases(postgres, db), `${PostgreSQL.url}?engine=lease`, 'minified');
  const other = new Kysely({ dialect: new MysqlDialect({ pool: {} }) });
  assert.throws(() => leases(postgres, other), /client of "mysql"/);
});

for (const [product, { url }] of Object.entries({ PostgreSQL, MySQL })) {
  test(`Bun's SQL on ${product} serves as the store and for transactions`, async () => {
    const builds = here('../../node_modules/@oven');
    const bun = join(builds, readdirSync(builds).sort()[0], 'bin/bun');
    const env = { HOME: tempFolder('bun'), DO_NOT_TRACK: '1' };
    await exec(bun, ['--no-install', here('bun-client.ts'), url], { env });
  });
}

test('a db that cannot serve is refused, with the reason', (t) => {
  const db = postgresJs(PostgreSQL.url);
  assert.throws(() => postgres({ db: {} }), /db must be a pool or connection of pg/);
  assert.throws(() => mysql({ db: pgPool(t) }), /client of "postgres", so it cannot be given to mysql/);
  assert.throws(() => postgres({ db, url: PostgreSQL.url }), /exactly one of/);
  assert.throws(() => postgres({ db, table: 'a?' }), /placeholder/);
});

async function inTransaction(t: TestContext, ...urls: string[]) {
  const client = await new pg.Client(PostgreSQL.url).connect();
  await client.query('BEGIN');
  const opened = await Promise.all(urls.map((url) => connect(url, { namespace: 'shop' })));
  t.after(() => Promise.all([client.end(), ...opened.map((each) => each.close())]));
  return [client, ...opened] as const;
}

test('lockTransaction takes Locks with their namespace, mode and timeout', async (t) => {
  const [tx, locks] = await inTransaction(t, PostgreSQL.url);
  const [a, b, c] = [locks.mutex('a'), locks.readWrite('b'), locks.readWrite('c')];
  await lockTransaction(tx, [locks.all([a, b.read]), c.write, c.read, 'plain']);
  await Promise.all([isBusy(a), isFree(b.read), isBusy(c.read), isFree(locks.mutex('plain'))]);
  await isBusy(b.write);
  const busy = locks.mutex('busy', { timeout: 50 });
  await busy.run(async () => {
    assert.equal(await tryLockTransaction(tx, busy), false);
    await fails('TIMEOUT', lockTransaction(tx, busy));
  });
  await tx.query('COMMIT');
  await isFree(a);
});

test("lockTransaction meets another library's transaction locks through an interop Lock", async (t) => {
  const [tx] = await inTransaction(t);
  const locks = createLocks(interop('sqlalchemy-dlock', postgres({ url: PostgreSQL.url })));
  t.after(() => locks.close());
  const keys = () =>
    PostgreSQL.query("SELECT classid, objid, objsubid FROM pg_locks WHERE locktype = 'advisory'");
  const theirs = await locks.mutex('report').run(keys);
  await lockTransaction(tx, locks.mutex('report'));
  assert.deepEqual(await keys(), theirs);
  await isBusy(locks.mutex('report'));
});

test('lockTransaction refuses a Lock that it would not exclude, and takes none of the others', async (t) => {
  await PostgreSQL.query('CREATE DATABASE other');
  const other = await startPostgres();
  const urls = [
    PostgreSQL.url.replace(/\w+$/, 'other'),
    other.url,
    `${PostgreSQL.url}?engine=lease`,
    'memory:',
  ];
  const [tx, locks, onMysql, ...elsewhere] = await inTransaction(t, PostgreSQL.url, MySQL.url, ...urls);
  const refused = { code: 'UNSUPPORTED', message: /would not exclude/ };
  const foreign = [onMysql, ...elsewhere].map((each) => each.mutex('a'));
  for (const lock of [...foreign, locks.semaphore('a', { limit: 2 }), locks.lock('a', 'update')])
    await assert.rejects(lockTransaction(tx, [locks.mutex('b'), lock]), refused);
  await fails('INVALID', lockTransaction(tx, locks.mutex('b'), { mode: 'shared' }));
  await isFree(locks.mutex('b'));

  const pool = createPool(MySQL.url);
  t.after(() => pool.end());
  const onItsOwnServer = (mysqlTx: object) => lockTransaction(mysqlTx, onMysql.mutex('a'));
  await assert.rejects(lockedTransaction(locks.mutex('b'), pool, onItsOwnServer), refused);
});

test('on MySQL, connecting warns of the other engine, through a URL and through db', async (t) => {
  await MySQL.query('CREATE DATABASE mixed');
  const url = MySQL.url.replace(/holdfast$/, 'mixed');
  const { db, close } = await ORMS.Kysely(url);
  const [sessions, viaKysely] = [createLocks(mysql({ url })), leases(mysql, db)];
  t.after(() => Promise.all([sessions.close(), viaKysely.close()]).then(close));
  const warn = t.mock.method(process, 'emitWarning', () => {});
  async function warningsOf(locks: typeof sessions) {
    Reflect.deleteProperty(globalThis, Symbol.for('holdfast.warnedOfOtherEngine'));
    warn.mock.resetCalls();
    await locks.ready();
    return warn.mock.calls.map((call) => call.arguments[1].code);
  }
  assert.deepEqual([await warningsOf(sessions), await warningsOf(viaKysely)], [[], []]);
  await Promise.all([sessions.mutex('a').acquire(), viaKysely.mutex('a').acquire()]);
  for (const locks of [sessions, viaKysely])
    assert.deepEqual(await warningsOf(locks), ['HOLDFAST_MIXED_ENGINES']);
});

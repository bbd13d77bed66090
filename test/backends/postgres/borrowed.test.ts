// Servers: postgres

import assert from 'node:assert/strict';
import { createRequire } from 'node:module';
import { type TestContext, test } from 'node:test';
import pg from 'pg';
import { postgres } from '../../../src/backends/postgres/index.ts';
import { createLocks } from '../../../src/index.ts';
import {
  aborted,
  comesFree,
  fails,
  isBusy,
  isFree,
  pending,
  Room,
  staysPending,
  times,
  until,
} from '../../../src/testing/rig/expect.ts';
import { startPostgres } from '../../support/servers/postgres.ts';
import { outlastsSilence } from '../../support/sql-subjects.ts';
import { open } from './support.ts';

const server = await startPostgres();
const { url } = server;

async function lend(t: TestContext, config = {}) {
  const client = await new pg.Client({ connectionString: url, ...config }).connect();
  t.after(() => client.end());
  return client;
}

test('locks live on the client itself, which needs no second connection', async (t) => {
  await server.query('CREATE ROLE lone LOGIN CONNECTION LIMIT 1; CREATE SCHEMA lone AUTHORIZATION lone');
  const client = await lend(t, { connectionString: url.replace('postgres@', 'lone@') });
  const held = await (await open(t, { client })).mutex('lone').acquire();
  const holders = await server.query("SELECT pid FROM pg_locks WHERE locktype = 'advisory'");
  assert.deepEqual(holders, [{ pid: client.processID }]);
  await client.query('BEGIN');
  assert.match((await fails('UNAVAILABLE', held.fence())).message, /in a transaction/);
  await client.query('COMMIT');
  assert.ok((await held.fence()) > 0);
});

test('the client is left with no listener, setting or prepared statement of ours', async (t) => {
  const client = await lend(t, { binary: true, query_timeout: 60_000 });
  const state = async () => [
    (await client.query("SELECT name, setting FROM pg_settings WHERE source <> 'default'")).rows,
    (await client.query('SELECT name FROM pg_prepared_statements')).rows,
    [client.binary, client.connectionParameters.query_timeout],
    [client.eventNames(), client.connection.listenerCount('readyForQuery')],
  ];
  await client.query('BEGIN');
  const before = await state();
  const locks = await open(t, { client });
  const held = await locks.readWrite('tidy').upgradeable.acquire();
  await held.convert('exclusive');
  await locks.close();
  assert.deepEqual(await state(), before);
  await isFree((await open(t, url)).mutex('tidy'));
});

test('a rollback undoes no lock, token or stored value, even if it begins at the same moment', async (t) => {
  const client = await lend(t);
  await client.query('CREATE SCHEMA tenant; SET search_path = tenant');
  const locks = await open(t, { client });
  const [held] = await Promise.all([locks.mutex('kept').acquire(), client.query('SELECT 1')]);
  const [token] = await Promise.all([held.fence(), client.query('BEGIN')]);
  await locks.guarded('value').update(() => 1);
  await client.query('ROLLBACK');
  const [row] = await server.query("SELECT token FROM tenant.holdfast_locks WHERE id = 'token'");
  assert.ok(Number(row.token) >= token);
  assert.equal((await locks.guarded('value').read()).value, 1);
  await isBusy((await open(t, url)).mutex('kept'));
});

test('a failed transaction loses no lock, and a release in it takes effect at its rollback', async (t) => {
  const client = await lend(t);
  const [locks, other] = [await open(t, { client }), await open(t, url)];
  const [kept, given] = [await locks.mutex('a').acquire(), await locks.mutex('b').acquire()];
  await assert.rejects(client.query('BEGIN; SELECT 1 / 0'));
  await kept.renew();
  assert.equal(await given.release(), true);
  assert.match((await fails('UNAVAILABLE', locks.mutex('c').tryAcquire())).message, /rolled back/);
  const again = pending(locks.mutex('c').acquire());
  await client.query('ROLLBACK');
  await again.result;
  await comesFree(other.mutex('b'));
  await isBusy(other.mutex('a'));
  await isBusy(other.mutex('c'));
  assert.doesNotMatch(server.log(), /you don't own a lock/);
});

test('holds on one client conflict as any others do, from one Locks or two', async (t) => {
  const client = await lend(t);
  const [a, b, other] = [await open(t, { client }), await open(t, { client }), await open(t, url)];
  const readers = [await a.readWrite('x').read.acquire(), await b.readWrite('x').read.acquire()];
  const updater = await a.readWrite('x').upgradeable.acquire();
  await isBusy(b.readWrite('x').upgradeable);
  const upgrade = pending(updater.convert('exclusive'));
  await readers[0].release();
  await staysPending(upgrade);
  await readers[1].release();
  await upgrade.result;
  await isBusy(b.readWrite('x').read);
  await b.close();
  await isBusy(other.readWrite('x').read);
  await updater.release();
  await isFree(other.mutex('x'));

  const room = new Room();
  const all = [a, await open(t, { client }), other];
  await times(12, (n) => all[n % 3].semaphore('s', { limit: 2 }).run(() => room.visit()));
  assert.ok(room.peak <= 2);
});

test("a reader does not share another Locks' try that failed", async (t) => {
  const client = await lend(t);
  const both = [await open(t, { client }), await open(t, { client })];
  await assert.rejects(client.query('BEGIN; SELECT 1 / 0'));
  const tries = await Promise.allSettled(both.map((locks) => locks.readWrite('doubt').read.tryAcquire()));
  assert.deepEqual(
    tries.map(({ value }) => Boolean(value)),
    [false, false],
  );
  await client.query('ROLLBACK');
});

test('the ESM and CommonJS builds exclude each other on one client', async (t) => {
  const client = await lend(t);
  const require = createRequire(new URL('../../../package.json', import.meta.url));
  await using required = require('holdfast').createLocks(require('holdfast/postgres').postgres({ client }));
  const imported = await open(t, { client });
  await imported.mutex('builds').run(() => isBusy(required.mutex('builds')));
  await required.mutex('builds').run(() => isBusy(imported.mutex('builds')));
});

test('an upgrade passes the writer whom it holds up, and a refused one leaves the transaction usable', async (t) => {
  const client = await lend(t);
  const [locks, other] = [await open(t, { client }), await open(t, url)];
  const name = { native: [-1, 2] } as const;
  const held = await locks.readWrite(name).upgradeable.acquire();
  const reader = await other.readWrite(name).read.acquire();
  const writer = other.mutex(name).run(() => {});
  await until('the writer queues', async () => (await other.inspect(name)).waiters);
  await client.query('BEGIN');
  await fails('TIMEOUT', held.convert('exclusive', { timeout: 0 }));
  await reader.release();
  await held.convert('exclusive', { timeout: 0 });
  assert.equal((await client.query('COMMIT')).command, 'COMMIT');
  await held.release();
  await writer;
});

test("a long statement of the user's is no loss", async (t) => {
  const [client, blocker] = [await lend(t), await lend(t)];
  await blocker.query('SELECT pg_advisory_lock(7)');
  await outlastsSilence(t, postgres({ client }), {
    begin: () => client.query('SELECT pg_advisory_xact_lock(7)'),
    end: () => blocker.query('SELECT pg_advisory_unlock(7)'),
  });
});

test('a client that has ended, or has never connected, is refused and not waited for', async (t) => {
  const client = new pg.Client(url);
  await using locks = createLocks(postgres({ client }));
  assert.match((await fails('UNAVAILABLE', locks.mutex('y').acquire())).message, /not connected/);
  const connected = client.connect();
  const held = await locks.mutex('y').acquire();
  await connected;
  await client.end();
  await fails('LOST', aborted(held.signal));
  await fails('UNAVAILABLE', locks.mutex('y').acquire());
  await comesFree((await open(t, url)).mutex('y'));
});

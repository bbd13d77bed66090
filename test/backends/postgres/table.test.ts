// Servers: postgres

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { postgres } from '../../../src/backends/postgres/index.ts';
import { toResource } from '../../../src/core/names.ts';
import { connect } from '../../../src/index.ts';
import { collect, fails, isBusy, isFree, until } from '../../../src/testing/rig/expect.ts';
import { startPostgres } from '../../support/servers/postgres.ts';
import { findingOn, open } from './support.ts';

// Left to itself, this server takes ten seconds to write a commit out.
const server = await startPostgres({ settings: { synchronous_commit: 'off', wal_writer_delay: '10s' } });
const { url } = server;
const leases = (table: string, base = url) => `${base}?engine=lease&table=${encodeURIComponent(table)}`;
const exists = async (table: string) =>
  (await server.query('SELECT to_regclass($1) AS oid', [table]))[0].oid !== null;
const token = (locks) => locks.mutex('fenced').run((held) => held.fence());

async function role(name: string) {
  await server.query(`CREATE ROLE "${name}" LOGIN`);
  return url.replace('//postgres@', `//${encodeURIComponent(name)}@`);
}

test('plain session locks need no table and no privilege', async (t) => {
  const guest = await role('guest');
  const locks = await open(t, `${guest}?table=pg_catalog.unmade`);
  const held = await locks.mutex('x').acquire();
  assert.equal((await locks.inspect('x')).holders.length, 1);
  const refused = { code: 'UNAVAILABLE', message: /could not be made.*holdfast init.*permission denied/ };
  await assert.rejects(held.fence(), refused);
  assert.equal(await held.release(), true);
});

test('many who start at once make the table once, and one of them wins', async (t) => {
  for (const table of ['raced', 'raced.first', 'raced.second']) {
    const clients = await Promise.all(Array.from({ length: 8 }, () => open(t, leases(table))));
    const holds = await Promise.all(clients.map((locks) => locks.mutex('x').tryAcquire()));
    assert.equal(holds.filter(Boolean).length, 1);
    await Promise.all(clients.map((locks) => locks.close()));
  }
});

test("a table's name stays a name", async (t) => {
  const locks = await open(t, leases("We\"ird; --.$1 'x'"));
  await locks.mutex('x').acquire();
  assert.equal((await server.query(`SELECT 1 FROM "We""ird; --"."$1 'x'"`)).length, 1);
});

test('the printed script is enough for an unprivileged role, and can be undone', async (t) => {
  const app = `${leases('ops.locks', await role('my app'))}&createSchema=false`;
  const { setup } = postgres({ url: app });
  await assert.rejects(connect(app), {
    code: 'UNAVAILABLE',
    message: /"ops.locks" is missing.*holdfast schema/,
  });
  assert.equal((await findingOn('table', app)).level, 'error');

  await server.query(setup.schema({ drop: false }));
  assert.match((await findingOn('table', app)).message, /permission denied/);
  await server.query(setup.schema({ drop: false, grantTo: 'my app' }));
  assert.equal((await findingOn('table', app)).level, 'ok');
  const locks = await open(t, app);
  assert.ok(Number.isSafeInteger(await token(locks)));
  await locks.guarded('n').update(() => 1);
  assert.equal((await locks.guarded('n').read()).value, 1);
  assert.deepEqual(await collect(locks.list()), []);

  await server.query(setup.schema({ drop: true }));
  assert.equal(await exists('ops.locks'), false);
});

test('init can be run twice, and doctor makes nothing', async (t) => {
  const worker = `${leases('made.locks', await role('worker'))}&createSchema=false`;
  const { setup } = postgres({ url: leases('made.locks') });
  const levels = Object.fromEntries((await setup.diagnose()).map(({ check, level }) => [check, level]));
  assert.deepEqual(levels, {
    standby: 'ok',
    pooler: 'ok',
    durability: 'warning',
    table: 'ok',
    clock: 'ok',
    connections: 'ok',
    engines: 'ok',
  });
  assert.equal(await exists('made.locks'), false);
  assert.deepEqual(await setup.init({}), [
    'made the table "made.locks"',
    'made the table "made.holdfast_fences"',
  ]);
  assert.deepEqual(await setup.init({ grantTo: 'worker' }), [
    'found the table "made.locks"',
    'found the table "made.holdfast_fences"',
    'granted their use to "worker"',
  ]);
  await isFree((await open(t, worker)).mutex('x'));
});

test("doctor warns of a clock that is far from the server's", async (t) => {
  const { now } = Date;
  t.mock.method(Date, 'now', () => now() + 180_000);
  assert.equal((await findingOn('clock', url)).level, 'warning');
});

test('a corrupt, foreign or newer record is named and left as it is', async (t) => {
  const locks = await open(t, leases('spoilt'));
  for (const body of ['{"v":1,"hold', '{"locked_by":"shedlock"}', '{"v":2}']) {
    const { key } = toResource(body, '', 'lock');
    await server.query("INSERT INTO spoilt VALUES ($1, 'theirs', $2, 0)", [key, body]);
    const { message } = await fails('INVALID', locks.mutex(body).acquire());
    assert.ok(message.includes(key), message);
    assert.deepEqual(await server.query('SELECT body FROM spoilt WHERE id = $1', [key]), [{ body }]);
  }
});

test('leases work where every transaction is serializable', async (t) => {
  const strict = `${leases('strict')}&options=-c%20default_transaction_isolation=serializable`;
  const clients = await Promise.all(Array.from({ length: 4 }, () => open(t, strict)));
  const draws = clients.flatMap((locks, n) =>
    Array.from({ length: 10 }, (_, i) => locks.mutex(`${(n + i) % 5}`).run((held) => held.fence())),
  );
  assert.equal(new Set(await Promise.all(draws)).size, 40);
});

test("a connection's time zone takes no live lease", async (t) => {
  const inZone = (zone: string) => open(t, `${leases('zoned')}&options=-c%20TimeZone=${zone}`);
  await (await inZone('Pacific/Pago_Pago')).mutex('x').acquire();
  await isBusy((await inZone('Pacific/Kiritimati')).mutex('x'));
});

test('list pages through more locks than fit one page', async (t) => {
  const locks = await open(t, leases('many'));
  await locks.mutex('x').acquire();
  await server.query(
    `INSERT INTO many SELECT id || n, version, body, written_at FROM many, generate_series(1, 1200) n`,
  );
  assert.equal(new Set((await collect(locks.list())).map(({ key }) => key)).size, 1201);
});

test('a waiter listens again after its listening connection is killed', async (t) => {
  const [a, b] = [await open(t, leases('heard')), await open(t, leases('heard'))];
  const held = await a.mutex('x').acquire();
  const next = b.mutex('x').acquire();
  const listeners = "FROM pg_stat_activity WHERE query LIKE 'LISTEN%' AND state = 'idle'";
  const listening = async (not?: number) =>
    (await server.query(`SELECT pid ${listeners}`)).find(({ pid }) => pid !== not);
  await until('it listens', listening);
  const { pid } = await listening();
  await server.query('SELECT pg_terminate_backend($1)', [pid]);
  await until('it listens again', () => listening(pid));
  await held.release();
  assert.equal(await (await next).release(), true);
});

test('tokens rise after the table has been dropped', async (t) => {
  const locks = await open(t, `${url}?table=dropped`);
  const before = await token(locks);
  await server.query('DROP TABLE dropped');
  assert.ok((await token(locks)) > before);
});

test('a crash loses no lease and no token, even with synchronous_commit off', async (t) => {
  const locks = await open(t, leases('durable'), { lease: '5m' });
  // Far ahead of the clock, so that only the counter can keep tokens rising.
  await token(locks);
  await server.query("UPDATE durable SET token = 2 * token WHERE id = 'token'");
  const before = await token(locks);
  const held = await locks.mutex('x').acquire();
  await server.kill();
  await server.start();
  const other = await open(t, leases('durable'));
  await isBusy(other.mutex('x'));
  assert.ok((await token(other)) > before);
  assert.equal(await held.release(), true);
});

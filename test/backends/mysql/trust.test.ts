// Servers: mariadb, galera
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { createConnection } from 'mysql2/promise';
import { mysql } from '../../../src/backends/mysql/index.ts';
import { Relay } from '../../../src/testing/relay.ts';
import {
  aborted,
  collect,
  comesFree,
  fails,
  isBusy,
  isFree,
  times,
  until,
} from '../../../src/testing/rig/expect.ts';
import { loadRelease1 } from '../../support/release.ts';
import { startGalera, startMariadb } from '../../support/servers/mysql.ts';
import { levelsOf, open } from '../../support/sql-subjects.ts';
import { startProxy } from './proxy.ts';

const [{ url, query }, galera] = await Promise.all([startMariadb(), startGalera()]);

for (const [what, stub] of [
  ['always succeed', '1'],
  ['do not exist', 'NO_SUCH_FUNCTION()'],
]) {
  test(`a server whose lock functions ${what} is refused, and leases work there`, async (t) => {
    const rewrite = (sql: string) => sql.replace(/\w+_LOCK\([^)]*\)/g, stub);
    const proxy = await startProxy(t, url, { rewrite });
    const connection = await createConnection(proxy.url);
    for (const source of [{ url: proxy.url }, { connection }])
      await assert.rejects(open(t, mysql(source)), {
        code: 'UNAVAILABLE',
        message: /keep the locks.*engine=lease/,
      });
    await connection.end();
    assert.equal((await levelsOf(mysql({ url: proxy.url }))).locks, 'error');
    await isFree((await open(t, mysql({ url: proxy.url, engine: 'lease' }))).mutex('x'));
  });
}

test("a session's proof costs one statement, and neither release lists its lock", async (t) => {
  const proxy = await startProxy(t, url);
  const locks = await open(t, mysql({ url: proxy.url }));
  assert.equal(proxy.statements.filter((sql) => sql.includes('GET_LOCK')).length, 1);
  const old = await (await loadRelease1('holdfast')).connect(url);
  t.after(() => old.close());
  assert.deepEqual([await collect(locks.list()), await collect(old.list())], [[], []]);
});

test('a proxy is refused for session locks unless pooler=session vouches for it', async (t) => {
  const proxy = await startProxy(t, url, { hasOwnIds: true });
  await assert.rejects(open(t, mysql({ url: proxy.url })), {
    code: 'UNAVAILABLE',
    message: /pooler=session/,
  });
  assert.equal((await levelsOf(mysql({ url: proxy.url }))).proxy, 'error');
  for (const params of ['pooler=session', 'engine=lease']) {
    const backend = mysql({ url: `${proxy.url}?${params}` });
    await isFree((await open(t, backend)).mutex('x'));
    assert.equal((await levelsOf(backend)).proxy, 'ok');
  }
});

test('behind a proxy, each lock function is a whole column, as Vitess demands', async (t) => {
  const proxy = await startProxy(t, url, { hasOwnIds: true });
  const [locks, rival] = [
    await open(t, mysql({ url: proxy.url, pooler: 'session' })),
    await open(t, mysql({ url })),
  ];
  const holds = await times(5, (n) => locks.mutex(`v${n}`).acquire());
  await holds[0].renew();
  await isBusy(rival.mutex('v3'));
  await rival.mutex('theirs').run(() => fails('TIMEOUT', locks.mutex('theirs').acquire({ timeout: 50 })));
  assert.deepEqual(await Promise.all(holds.map((held) => held.release())), Array(5).fill(true));
  await isFree(rival.mutex('v3'));
  const call = /\w+_LOCK\([^()]*\)( AS \w+)?/.source;
  const locking = proxy.statements.filter((sql) => sql.includes('_LOCK('));
  assert.ok(locking.length >= 5);
  for (const sql of locking) assert.match(sql, new RegExp(`^SELECT ${call}(,${call})*$`));
});

for (const hasOwnIds of [false, true]) {
  test(`a holder hears when ${hasOwnIds ? 'a vouched' : 'an unnoticed'} proxy replaces its session`, async (t) => {
    const proxy = await startProxy(t, url, { hasOwnIds });
    const locks = await open(t, mysql({ url: proxy.url, ...(hasOwnIds && { pooler: 'session' }) }));
    const native = `replaced ${hasOwnIds}`;
    const held = await locks.mutex({ native }).acquire();
    const [{ id }] = await query('SELECT IS_USED_LOCK(?) AS id', [native]);
    await query(`KILL CONNECTION ${id}`);
    await until('the proxy has reconnected', () => proxy.reconnects === 1);
    assert.equal(held.isHeld(), true);
    await held.renew().catch(() => {});
    await fails('LOST', aborted(held.signal));
    await comesFree(locks.mutex({ native }));
  });
}

test("a holder hears when the user's connection is reset, though its id stays the same", async (t) => {
  const connection = await createConnection(url);
  t.after(() => connection.end());
  const held = await (await open(t, mysql({ connection }))).mutex('reset').acquire();
  await connection.changeUser({ user: 'root' });
  await held.renew().catch(() => {});
  await fails('LOST', aborted(held.signal));
});

test('a primary that becomes read-only grants no more, and its holders hear', async (t) => {
  const locks = await open(t, mysql({ url }));
  const held = await locks.mutex('demoted').acquire();
  await query('SET GLOBAL read_only = ON');
  t.after(() => query('SET GLOBAL read_only = OFF'));
  await assert.rejects(locks.mutex('other').tryAcquire(), { code: 'UNAVAILABLE', transient: true });
  await fails('LOST', aborted(held.signal));
});

for (const engine of ['session', 'lease'] as const) {
  test(`${engine} locks wait out a spell in which the server is read-only`, async (t) => {
    await using relay = await Relay.start(url);
    await using locks = await open(t, mysql({ url: relay.url, engine }));
    await query('SET GLOBAL read_only = ON');
    t.after(() => query('SET GLOBAL read_only = OFF'));
    relay.reset();
    const before = relay.traffic.connections;
    const waiter = locks.mutex('failover').acquire();
    await until('it has been refused a few times', () => relay.traffic.connections >= before + 4);
    await query('SET GLOBAL read_only = OFF');
    assert.equal(await (await waiter).release(), true);
  });

  test(`a node of Galera is refused for ${engine} locks`, async (t) => {
    const backend = mysql({ url: galera.url, engine });
    await assert.rejects(open(t, backend), { code: 'UNAVAILABLE', message: /multi-primary/ });
    assert.equal((await levelsOf(backend)).cluster, 'error');
  });
}

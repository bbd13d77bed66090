// Servers: mysql, mariadb
import assert from 'node:assert/strict';
import { describe, type TestContext, test } from 'node:test';
import { createConnection } from 'mysql2/promise';
import { mysqlDialect } from '../../../src/backends/mysql/dialect.ts';
import { mysql } from '../../../src/backends/mysql/index.ts';
import { SQL_ACCESS } from '../../../src/kit/sql/backend.ts';
import { connectionLimits } from '../../../src/kit/sql/connections.ts';
import { SqlStore } from '../../../src/kit/sql/store.ts';
import { SqlTable } from '../../../src/kit/sql/table.ts';
import { Relay } from '../../../src/testing/relay.ts';
import { isBusy, times, until } from '../../../src/testing/rig/expect.ts';
import { Clock } from '../../../src/util/clock.ts';
import { keepAlive } from '../../../src/util/keep-alive.ts';
import { startMariadb, startMysql } from '../../support/servers/mysql.ts';
import { levelsOf, open } from '../../support/sql-subjects.ts';

const [MySQL, MariaDB] = await Promise.all([startMysql(), startMariadb()]);

for (const [product, { url, query }] of Object.entries({ MySQL, MariaDB })) {
  /** A store without an engine, and the number of times that the server has rolled it back. */
  function openStore(t: TestContext, table: string) {
    const access = SQL_ACCESS.unwrap(mysql({ url, engine: 'lease', table }).access);
    const database = access.openDatabase({ clock: new Clock(), owner: 'test' });
    const isRolledBack = t.mock.method(database, 'isRolledBack');
    const dialect = mysqlDialect(access.table, true);
    const store = new SqlStore(
      new SqlTable(database, { config: { settings: access }, dialect }),
      dialect,
      connectionLimits(access),
    );
    keepAlive.hold();
    t.after(() => store.close().finally(keepAlive.release));
    return { store, deadlocks: () => isRolledBack.mock.calls.filter(({ result }) => result).length };
  }

  describe(product, () => {
    test('batches of session locks of any size get the right answers, and few stay prepared', async (t) => {
      const prepared = async () => Number((await query("SHOW STATUS LIKE 'Prepared_stmt_count'"))[0].Value);
      const [locks, other] = await Promise.all([open(t, mysql({ url })), open(t, mysql({ url }))]);
      await other.mutex('size-2').acquire();
      const before = await prepared();
      for (let size = 1; size <= 20; size++) {
        const names = Array.from({ length: size }, (_, n) => `size-${n}`);
        const holds = await Promise.all(names.map((name) => locks.mutex(name).tryAcquire()));
        const released = await Promise.all(holds.map((held) => held?.release() ?? false));
        assert.deepEqual(
          released,
          names.map((name) => name !== 'size-2'),
        );
      }
      assert.equal((await prepared()) - before, 12);
    });

    test('each write of a batch is applied under its own condition', async (t) => {
      const { store } = openStore(t, 'mixed');
      const keys = ['taken', 'fresh', 'stale', 'deleted', 'kept'];
      const first = await Promise.all(keys.map((key) => store.write(key, undefined, { body: 'old' })));
      const version = Object.fromEntries(keys.map((key, i) => [key, first[i].current.stored.version]));
      const body = "🔒 '; \\ \0";
      const results = await Promise.all([
        store.write('new', undefined, { body, keepMs: 5000 }),
        store.write('taken', undefined, { body }),
        store.write('fresh', version.fresh, { body, keepMs: 7000 }),
        store.write('stale', version.fresh, { body }),
        store.write('absent', version.fresh, { body }),
        store.write('deleted', version.deleted, {}),
        store.write('kept', version.deleted, {}),
        store.write('gone', version.deleted, {}),
      ]);
      assert.deepEqual(
        results.map(({ applied }) => Number(applied)),
        [1, 0, 1, 0, 0, 1, 0, 0],
      );
      const rows = await query('SELECT id, body, keep_until - written_at AS keep FROM mixed ORDER BY id');
      assert.deepEqual(
        rows.map((row) => Object.values(row).map(String)),
        [
          ['fresh', body, '7000'],
          ['kept', 'old', 'null'],
          ['new', body, '5000'],
          ['stale', 'old', 'null'],
          ['taken', 'old', 'null'],
        ],
      );
      const read = await Promise.all(['new', 'fresh', 'absent'].map((key) => store.read(key)));
      assert.deepEqual(
        read.map(({ stored }) => stored),
        [results[0].current.stored, results[2].current.stored, undefined],
      );
    });

    test("clients' batches over the same rows do not deadlock, and lose no update", async (t) => {
      const clients = Array.from({ length: 4 }, () => openStore(t, 'raced'));
      const counts = Array(48).fill(0);
      await clients[0].store.ready();
      await times(clients.length, async (client) => {
        const { store } = clients[client];
        for (let round = 0; round < 25; round++) {
          // Each round brings new rows, and a client inserts blindly over some that exist.
          const some = [...counts.keys()].filter((n) => n < 2 * round && (n + round + client) % 5 !== 0);
          const before = await Promise.all(some.map((n) => store.read(`key.${n}`)));
          await times(some.length, async (i) => {
            const stored = (i + client) % 7 === 0 ? undefined : before[i].stored;
            const body = String(Number(stored?.body ?? 0) + 1);
            if ((await store.write(`key.${some[i]}`, stored?.version, { body })).applied) counts[some[i]]++;
          });
        }
      });
      const stored = await times(counts.length, (n) => clients[0].store.read(`key.${n}`));
      assert.deepEqual(
        stored.map((record) => Number(record.stored?.body ?? 0)),
        counts,
      );
      assert.deepEqual(
        clients.map(({ deadlocks }) => deadlocks()),
        [0, 0, 0, 0],
      );
    });

    test('a batch that waits for a row locks no gap, and no row outside it', async (t) => {
      const [a, b] = [openStore(t, 'gaps').store, openStore(t, 'gaps').store];
      const write = async (key: string) =>
        (await a.write(key, undefined, { body: 'x' })).current.stored.version;
      const [near, blocked] = await Promise.all(['c', 'y'].map(write));
      const blocker = await createConnection(url);
      t.after(() => blocker.end());
      await blocker.beginTransaction();
      await blocker.query("SELECT 1 FROM gaps WHERE id = 'y' FOR UPDATE");
      const batch = Promise.all([
        a.write('b', near, { body: 'x' }),
        a.write('e', near, {}),
        a.write('g', undefined, { body: 'x' }),
        a.write('y', blocked, {}),
      ]);
      await until('it waits', async () =>
        /^LOCK WAIT/m.test((await query('SHOW ENGINE INNODB STATUS'))[0].Status),
      );
      const others = await Promise.all([
        ...['a', 'd', 'f', 'x', 'z'].map((key) => b.write(key, undefined, { body: 'x' })),
        b.write('c', near, {}),
      ]);
      assert.ok(others.every(({ applied }) => applied));
      await blocker.commit();
      assert.deepEqual(
        (await batch).map(({ applied }) => applied),
        [false, false, true, true],
      );
    });

    test('a burst of leases over a slow link shares its requests, and an idle lease beside it is kept', async (t) => {
      await using relay = await Relay.start(url);
      await using locks = await open(t, mysql({ url: relay.url, engine: 'lease' }));
      const idle = await locks.mutex('idle').acquire();
      relay.slowReplies(20);
      const { requests } = relay.traffic;
      await times(3000, (n) => locks.mutex(`burst:${n}`).run(() => {}));
      assert.ok(relay.traffic.requests - requests < 600, `${relay.traffic.requests - requests} requests`);
      assert.equal(await idle.release(), true);
    });

    for (const engine of ['session', 'lease'] as const) {
      test(`${engine} locks work for an account that may have one connection`, async (t) => {
        const user = `one_${engine}`;
        await query(`CREATE USER ${user}@'%' WITH MAX_USER_CONNECTIONS 1`);
        await query(`GRANT ALL ON holdfast.* TO ${user}@'%'`);
        const limited = url.replace('root@', `${user}@`);
        // Session locks have to be told, and the pool for leases finds out.
        const locks = await open(
          t,
          mysql({ url: limited, engine, ...(engine === 'session' && { maxConnections: 1 }) }),
        );
        const rival = await open(t, mysql({ url, engine }));
        const busy = await rival.mutex('busy').acquire();
        const waiter = locks.mutex('busy').acquire();
        const tokens = await times(200, (n) => locks.mutex(`few:${n}`).run((held) => held.fence()));
        assert.equal(new Set(tokens).size, 200);
        await busy.release();
        await waiter;
        await isBusy(rival.mutex('busy'));
      });
    }

    test("doctor compares the account's limit with what holdfast may open", async () => {
      await query("CREATE USER few@'%' WITH MAX_USER_CONNECTIONS 6");
      await query("GRANT ALL ON holdfast.* TO few@'%'");
      const few = url.replace('root@', 'few@');
      assert.equal((await levelsOf(mysql({ url: few }))).connections, 'warning');
      assert.equal((await levelsOf(mysql({ url: few, maxConnections: 2 }))).connections, 'ok');
    });
  });
}

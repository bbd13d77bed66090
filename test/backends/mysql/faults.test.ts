// Servers: mysql, mariadb

import assert from 'node:assert/strict';
import { describe, type TestContext, test } from 'node:test';
import { createConnection } from 'mysql2/promise';
import { MysqlDatabase } from '../../../src/backends/mysql/database.ts';
import { mysql } from '../../../src/backends/mysql/index.ts';
import { urlSource } from '../../../src/backends/mysql/source.ts';
import { toResource } from '../../../src/core/names.ts';
import { ClientPool } from '../../../src/kit/pool.ts';
import { parseUrl } from '../../../src/kit/url.ts';
import {
  aborted,
  collect,
  fails,
  isBusy,
  isFree,
  pending,
  times,
  until,
} from '../../../src/testing/rig/expect.ts';
import { Clock } from '../../../src/util/clock.ts';
import { startMariadb, startMysql } from '../../support/servers/mysql.ts';
import { levelsOf, open } from '../../support/sql-subjects.ts';

const servers = { MySQL: await startMysql(), MariaDB: await startMariadb() };

for (const [product, { url, query }] of Object.entries(servers)) {
  const two = (t: TestContext) => Promise.all([open(t, mysql({ url })), open(t, mysql({ url }))]);
  const count = async (sql: string) => Number(Object.values((await query(sql))[0]).at(-1));
  const waiters = () =>
    count("SELECT COUNT(*) FROM information_schema.PROCESSLIST WHERE STATE = 'User lock'");

  /** A session without the engine, which never lets one both hold and wait. */
  async function rawSession(t: TestContext) {
    const context = { clock: new Clock(), owner: 'test', namespace: '' };
    const database = new MysqlDatabase(
      urlSource(parseUrl(url)),
      { engine: 'session' },
      context,
      (connector) => new ClientPool(connector, context.clock, 1),
    );
    const adapter = database.sessions(context, undefined);
    // Its socket does not keep the process alive.
    const alive = setInterval(() => {}, 1000);
    t.after(() => clearInterval(alive));
    const session = await adapter.connect({ leaseMs: undefined, signal: t.signal, onLost() {} });
    t.after(() => Promise.all([session.close(), database.close()]));
    const target = (name: string) => {
      const resource = toResource(name, '', 'lock');
      return { key: adapter.key(resource), mode: 'exclusive', claim: { resource } };
    };
    return {
      take: (name: string) => session.apply([{ ...target(name), action: 'try' }]),
      free: (name: string) => session.apply([{ ...target(name), action: 'unlock' }]),
      wait: (name: string, ms: number) => session.wait(target(name), ms),
    };
  }

  describe(product, () => {
    test('a name belongs to one database, and a native key to the server', async (t) => {
      await query('CREATE DATABASE IF NOT EXISTS elsewhere');
      const here = await open(t, mysql({ url }));
      const there = await open(t, mysql({ url: url.replace(/holdfast$/, 'elsewhere') }));
      await here.mutex('job').acquire();
      await here.mutex({ native: 'job' }).acquire();
      assert.equal((await collect(there.list())).length, 1);
      await isFree(there.mutex('job'));
      await isBusy(there.mutex({ native: 'job' }));
    });

    test("a native key is GET_LOCK's name, in both directions", async (t) => {
      const locks = await open(t, mysql({ url }));
      const other = await createConnection(url);
      t.after(() => other.end());
      const native = "Émile's \\ lock";
      const take = async () => (await other.execute('SELECT GET_LOCK(?, 0) AS won', [native]))[0][0].won;
      await locks.mutex({ native }).run(async () => assert.equal(await take(), 0));
      assert.equal(await take(), 1);
      await isBusy(locks.mutex({ native }));
      assert.match((await locks.inspect({ native })).holders[0].owner, /^root@/);
    });

    test('native keys that the server takes for one lock exclude each other inside a process', async (t) => {
      const locks = await open(t, mysql({ url }));
      await locks.mutex({ native: 'İΣ Job' }).acquire();
      await isBusy(locks.mutex({ native: 'iσ job' }));
      await locks.mutex('migrate').acquire();
      const native = 'migrate.b6e9a58a994289dacb67f1041bff0adb@d1580d2d';
      await isBusy(locks.mutex({ native }));
      assert.deepEqual(await query('SELECT IS_FREE_LOCK(?) AS free', [native]), [{ free: 0 }]);
    });

    test('a wait ends in the middle of a second', async (t) => {
      const [a, b] = [await rawSession(t), await rawSession(t)];
      await a.take('busy');
      // The server's own timeout would be two seconds, and let it have the lock.
      const waited = pending(b.wait('busy', 1050));
      await until('it waits, or has waited', async () => waited.settled || (await waiters()) === 1);
      await query('DO SLEEP(1.6)');
      await a.free('busy');
      assert.equal(await waited.result, false);
    });

    test("the server's deadlock is DEADLOCK, and the victim keeps its other lock", async (t) => {
      const [a, b] = [await rawSession(t), await rawSession(t)];
      await Promise.all([a.take('left'), b.take('right')]);
      const cross = (side: typeof a, wanted: string, own: string) =>
        side.wait(wanted, 15_000).catch(async (error) => `${error.code} ${await side.free(own)}`);
      const outcomes = await Promise.all([cross(a, 'right', 'left'), cross(b, 'left', 'right')]);
      assert.deepEqual(outcomes.sort(), ['DEADLOCK true', true]);
    });

    test("an abort leaves the server's queue, and a wait that an administrator kills goes on", async (t) => {
      const [a, b] = await two(t);
      const held = await a.mutex('queue').acquire();
      const controller = new AbortController();
      const first = b.mutex('queue').acquire({ signal: controller.signal });
      await until('it waits', async () => (await waiters()) === 1);
      controller.abort('enough');
      await assert.rejects(first, (reason) => reason === 'enough');
      await until('it has left', async () => (await waiters()) === 0);

      const second = b.mutex('queue').acquire();
      await until('it waits', async () => (await waiters()) === 1);
      await query(
        `KILL QUERY ${await count("SELECT ID FROM information_schema.PROCESSLIST WHERE STATE = 'User lock'")}`,
      );
      await held.release();
      assert.equal(await (await second).release(), true);
    });

    test('many locks take one connection and a few statements', async (t) => {
      const locks = await open(t, mysql({ url }));
      const questions = () => count("SHOW GLOBAL STATUS LIKE 'Questions'");
      const before = await questions();
      await times(1000, (n) => locks.mutex(`many:${n}`).acquire());
      assert.ok((await questions()) - before < 20);
      const holders = `SELECT COUNT(DISTINCT OWNER_THREAD_ID) FROM performance_schema.metadata_locks
        WHERE OBJECT_TYPE = 'USER LEVEL LOCK'`;
      assert.equal(await count(holders), 1);
    });

    test("the server's own time limits do not end a hold or a wait", async (t) => {
      const limit = product === 'MySQL' ? 'max_execution_time' : 'max_statement_time';
      await query(`SET GLOBAL wait_timeout = 1, GLOBAL ${limit} = ${product === 'MySQL' ? 500 : 0.5}`);
      t.after(() => query(`SET GLOBAL wait_timeout = DEFAULT, GLOBAL ${limit} = DEFAULT`));
      const [a, b] = await two(t);
      const held = await a.mutex('patient').acquire();
      await fails('TIMEOUT', b.mutex('patient').acquire({ timeout: 1500 }));
      assert.equal(await held.release(), true);
    });

    test("a connection's time zone takes no live lease", async (t) => {
      t.after(() => query('SET GLOBAL time_zone = DEFAULT'));
      await (await open(t, mysql({ url, engine: 'lease' }))).mutex('zoned').acquire();
      await query("SET GLOBAL time_zone = '+13:00'");
      await isBusy((await open(t, mysql({ url, engine: 'lease' }))).mutex('zoned'));
    });

    test('list reads a short, plain name back, and shows the owner', async (t) => {
      const a = await open(t, mysql({ url }), { owner: 'billing' });
      const b = await open(t, mysql({ url }));
      await Promise.all([a.mutex('invoice:42').acquire(), a.mutex('Invoice:42').acquire()]);
      await a.semaphore('exports', { limit: 3 }).acquire({ permits: 2 });
      // The second name cannot be read back, and appears only once its hold is long.
      const listed = (await collect(b.list())).map(
        ({ name = 'Invoice:42', holders: [{ owner, permits = 1 }] }) => `${name} ${owner} ${permits}`,
      );
      assert.deepEqual(listed.sort(), ['Invoice:42 billing 1', 'exports billing 2', 'invoice:42 billing 1']);
    });

    test('list shows the whole name, the note and the age of a long hold', async (t) => {
      const [a, b] = await two(t);
      const name = "Émile's invoices for the 3rd quarter 🔒";
      await a.mutex(name).acquire({ note: 'closing the books' });
      await until('it is named', async () => (await collect(b.list()))[0]?.name === name);
      const [{ note, since }] = (await b.inspect(name)).holders;
      assert.deepEqual([note, since instanceof Date], ['closing the books', true]);
    });

    test('doctor sees the other engine in use, in this database only', async (t) => {
      await query('CREATE DATABASE mixed');
      const mixed = url.replace(/holdfast$/, 'mixed');
      const levels = () =>
        Promise.all(
          ['session', 'lease'].map(async (engine) => (await levelsOf(mysql({ url: mixed, engine }))).engines),
        );
      await (await open(t, mysql({ url }))).mutex('elsewhere').acquire();
      assert.deepEqual(await levels(), ['ok', 'ok']);
      for (const engine of ['session', 'lease'] as const)
        await (await open(t, mysql({ url: mixed, engine }))).mutex('x').acquire();
      assert.deepEqual(await levels(), ['warning', 'warning']);
    });

    test('a read-only replica is refused', async (t) => {
      await query('SET GLOBAL read_only = ON');
      t.after(() => query('SET GLOBAL read_only = OFF'));
      for (const engine of ['session', 'lease'] as const)
        await assert.rejects(open(t, mysql({ url, engine })), { code: 'UNAVAILABLE', message: /primary/ });
      assert.equal((await levelsOf(mysql({ url }))).standby, 'error');
    });

    test('a wrong password or database is refused at once, with its cause', async (t) => {
      for (const [wrong, message] of [
        [url.replace('root@', 'root:hunter2@'), /^(?!.*hunter2).*(Access denied|RSA public key)/],
        [`${url}_missing`, /Unknown database/],
      ] as const) {
        for (const engine of ['session', 'lease'] as const) {
          const error = await open(t, mysql({ url: wrong, engine })).catch((error) => error);
          assert.deepEqual([error.code, error.transient], ['UNAVAILABLE', undefined], error);
          assert.match(error.message, message);
        }
      }
    });

    test('the printed script is enough for a user who can do nothing else', async (t) => {
      const table = "ops.lock's `table`";
      await query("CREATE USER app@'%'");
      const script = (drop: boolean) => mysql({ url, table }).setup.schema({ grantTo: 'app', drop });
      const admin = await createConnection({ uri: url, multipleStatements: true });
      t.after(() => admin.end());
      await admin.query(script(false));

      const asApp = {
        url: url.replace('root@', 'app@').replace(/holdfast$/, 'ops'),
        table,
        createSchema: false,
      };
      const [leases, sessions] = [mysql({ ...asApp, engine: 'lease' }), mysql(asApp)];
      const [a, b] = [await open(t, leases), await open(t, sessions)];
      const first = await a.mutex('x').run((held) => held.fence());
      const held = await b.mutex('x').acquire();
      assert.ok((await held.fence()) > first);
      assert.deepEqual(await levelsOf(sessions), {
        ...{ version: 'ok', cluster: 'ok', standby: 'ok', proxy: 'ok', table: 'ok', clock: 'ok' },
        ...{ durability: 'warning', inspection: 'warning', locks: 'ok', connections: 'ok', engines: 'ok' },
      });

      // Without the performance schema there is no list, but the holder of a given name can be found and ended.
      await assert.rejects(collect(b.list()), { code: 'UNSUPPORTED', message: /performance_schema/ });
      await b.semaphore('slots', { limit: 3 }).acquire({ permits: 2 });
      assert.equal((await b.inspect('slots')).holders[0].permits, 2);
      assert.equal(await b.forceRelease('x', { killSession: true }), 1);
      await fails('LOST', aborted(held.signal));

      await admin.query(script(true));
      await assert.rejects(a.mutex('x').acquire(), { code: 'UNAVAILABLE', message: /holdfast init/ });
    });

    test('init can be run twice, and many clients can make the table at once', async (t) => {
      const { setup } = mysql({ url, table: 'made_by_init' });
      assert.deepEqual((await setup.init({}))[0], 'made the table "made_by_init"');
      assert.deepEqual((await setup.init({}))[0], 'found the table "made_by_init"');
      const tokens = await times(6, async (n) => {
        const locks = await open(t, mysql({ url, table: 'fresh.locks' }));
        return locks.mutex(`x${n}`).run((held) => held.fence());
      });
      assert.equal(new Set(tokens).size, 6);
    });
  });
}

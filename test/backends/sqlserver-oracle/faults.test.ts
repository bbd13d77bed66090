import assert from 'node:assert/strict';
import { describe, type TestContext, test } from 'node:test';
import knex from 'knex';
import { Kysely, MssqlDialect } from 'kysely';
import mssql from 'mssql';
import { Sequelize } from 'sequelize';
import tarn from 'tarn';
import tedious from 'tedious';
import { oracle } from '../../../src/backends/oracle/index.ts';
import { sqlserver } from '../../../src/backends/sqlserver/index.ts';
import { createLocks } from '../../../src/index.ts';
import { Relay } from '../../../src/testing/relay.ts';
import {
  aborted,
  aMoment,
  collect,
  comesFree,
  fails,
  isBusy,
  isFree,
  times,
  until,
} from '../../../src/testing/rig/expect.ts';
import { lockTransaction } from '../../../src/transaction/index.ts';
import { fakeableTime } from '../../../src/util/time.ts';
import { HOST } from '../../support/servers/ports.ts';
import { OracleSimulator } from '../../support/simulators/oracle.ts';
import { oracledb } from '../../support/simulators/oracle-driver.ts';
import { SqlserverSimulator } from '../../support/simulators/sqlserver.ts';
import { levelsOf, open, skippingTime } from '../../support/sql-subjects.ts';
import { storeCases } from '../../system/transaction/store-cases.ts';

const products = {
  'SQL Server': { Simulator: SqlserverSimulator, backend: sqlserver, deadlock: -3, faults: [-999, 7] },
  Oracle: { Simulator: OracleSimulator, backend: oracle, deadlock: 2, faults: [3, 5, 7] },
};

async function start(t: TestContext, { Simulator, backend }) {
  const server = await new Simulator().start();
  const { url } = server;
  const waits = () => until('it waits', () => server.locks.entries.some(({ granted }) => !granted));
  return { server, url, waits, a: await open(t, backend({ url })), b: await open(t, backend({ url })) };
}

for (const [name, product] of Object.entries(products)) {
  describe(name, () => {
    test('a deadlock is DEADLOCK, and no other status is taken for busy', async (t) => {
      const { server, a } = await start(t, product);
      const other = await a.mutex('other').acquire();
      server.nextStatus = product.deadlock;
      await fails('DEADLOCK', a.mutex('x').tryAcquire());
      for (const status of product.faults) {
        server.nextStatus = status;
        await assert.rejects(a.mutex('x').tryAcquire(), {
          code: 'UNAVAILABLE',
          message: new RegExp(`${status}`),
        });
      }
      assert.equal(await other.release(), true);
    });

    test('a grant that a cancel hides is given back', async (t) => {
      const { server, waits, a, b } = await start(t, product);
      await a.mutex('x').acquire();
      const controller = new AbortController();
      const waiter = b.mutex('x').acquire({ signal: controller.signal });
      await waits();
      const [{ session }] = server.locks.entries;
      const waiting = server.locks.entries.find(({ granted }) => !granted).session;
      server.beforeCancel = () => server.locks.end(session);
      controller.abort('enough');
      await assert.rejects(waiter, (reason) => reason === 'enough');
      await until('nothing is held', () => server.locks.entries.length === 0);
      assert.ok(server.sessions.has(waiting.id), 'it was freed only when the idle connection closed');
    });

    test('an upgrade that a cancel hides ends with the hold', async (t) => {
      const { server, waits, a, b } = await start(t, product);
      await a.readWrite('x').read.acquire();
      const [{ session }] = server.locks.entries;
      const held = await b.readWrite('x').upgradeable.acquire();
      const controller = new AbortController();
      const upgrade = held.convert('exclusive', { signal: controller.signal });
      await waits();
      server.beforeCancel = () => server.locks.end(session);
      controller.abort('enough');
      await assert.rejects(upgrade, (reason) => reason === 'enough');
      assert.equal(await held.release(), true);
      assert.deepEqual(server.locks.entries, []);
    });

    for (const what of ['a wait', 'an upgrade']) {
      test(`what tidies up after ${what} is cancelled is not cancelled too`, async (t) => {
        const { url, waits, a } = await start(t, product);
        await using relay = await Relay.start(url);
        await using far = createLocks(product.backend({ url: relay.url }));
        await a.readWrite('x').read.acquire();
        const held = what === 'an upgrade' && (await far.readWrite('x').upgradeable.acquire());
        const controller = new AbortController();
        const terms = { signal: controller.signal };
        const waiter = held ? held.convert('exclusive', terms) : far.mutex('x').acquire(terms);
        await waits();
        // Longer than any cancel.
        const tidying = relay.delayRequest(/.{20}/s);
        controller.abort('enough');
        const left = assert.rejects(waiter, (reason) => reason === 'enough');
        await tidying;
        const { requests } = relay.traffic;
        await Promise.all([left, aMoment()]);
        const sentSince = relay.traffic.requests - requests;
        relay.restore();
        assert.equal(sentSince, 0);
      });
    }

    test('a native key works in every mode, and inspect shows the mode', async (t) => {
      const { a, b } = await start(t, product);
      const key = { native: 'Their Lock' };
      for (const mode of [
        'intent-shared',
        'intent-exclusive',
        'shared',
        'update',
        'shared-intent-exclusive',
      ]) {
        await a.lock(key, mode).run(async () => {
          await isBusy(b.mutex(key));
          assert.equal((await b.inspect(key)).holders[0].mode, mode);
        });
      }
      await isFree(b.mutex(key));
    });

    test('a replica is refused', async (t) => {
      const { server, url } = await start(t, product);
      server.lacks.add('primacy');
      await assert.rejects(open(t, product.backend({ url })), { code: 'UNAVAILABLE', message: /primary/ });
      const findings = await product
        .backend({ url })
        .setup.diagnose()
        .catch((error) => error);
      assert.match(JSON.stringify(findings.message ?? findings), /primary/);
    });

    test('a replica at the address of a former primary is waited out', async (t) => {
      const { server, a } = await start(t, product);
      server.lacks.add('primacy');
      await server.restart();
      const refusal = () =>
        a
          .mutex('x')
          .tryRun(() => {})
          .catch((error) => error);
      await until('it has met the replica', async () => /primary/.test((await refusal()).message));
      assert.equal((await refusal()).transient, true);
      const waiter = a.mutex('x').acquire();
      server.lacks.delete('primacy');
      await waiter;
    });

    test('a holder hears when its session is replaced under the connection', async (t) => {
      const { server, a } = await start(t, product);
      const held = await a.mutex('x').acquire();
      server.replace(server.locks.entries[0].session);
      await held.renew().catch(() => {});
      await fails('LOST', aborted(held.signal));
    });

    test('maxConnections: 1 serves locks, waits and tokens', async (t) => {
      const { server, url, b } = await start(t, product);
      const busy = await b.mutex('busy').acquire();
      const before = server.sessions.size;
      const locks = await open(t, product.backend({ url, maxConnections: 1 }));
      const waiter = locks.mutex('busy').acquire();
      await times(5, (n) => locks.mutex(`x${n}`).run((held) => held.fence()));
      await busy.release();
      await waiter;
      assert.equal(server.sessions.size, before + 1);
    });

    test('the reads of one tick share a statement', async (t) => {
      const { server, url } = await start(t, product);
      const locks = await open(t, product.backend({ url, engine: 'lease' }));
      await times(3, (n) => locks.guarded(`v${n}`).update(() => n));
      server.statements.clear();
      const values = await times(5, async (n) => (await locks.guarded(`v${n}`).read()).value);
      assert.deepEqual(values, [0, 1, 2, undefined, undefined]);
      assert.deepEqual(
        [...server.statements]
          .filter((sql) => sql.includes('LEFT JOIN'))
          .map((sql) => sql.includes('ON id IN')),
        [true],
      );
    });

    test('without the lock view, locks work and list gives the grant to run', async (t) => {
      const { server, url, a } = await start(t, product);
      server.lacks.add('lock view');
      await isFree(a.mutex('x'));
      await assert.rejects(collect(a.list()), { code: 'UNAVAILABLE', message: /GRANT/ });
      const { standby, inspection, table, clock } = await levelsOf(product.backend({ url }));
      assert.deepEqual([standby, inspection, table, clock], ['ok', 'warning', 'ok', 'ok']);
    });
  });
}

test("SQL Server: a user's pool, Knex or Sequelize lends its settings and none of its connections", async (t) => {
  const { server, b } = await start(t, products['SQL Server']);
  const login = { port: server.port, password: 'secret', database: 'holdfast' };
  const options = { encrypt: false, requestTimeout: 50 };
  const connection = { ...login, server: HOST, user: 'sa', options };
  const pool = new mssql.ConnectionPool({ ...connection, pool: { max: 1 } });
  const db = knex({ client: 'mssql', connection, pool: { min: 0, max: 1 } });
  const sequelize = new Sequelize({
    ...login,
    dialect: 'mssql',
    host: HOST,
    username: 'sa',
    dialectOptions: { options },
  });
  t.after(() => Promise.all([db.destroy(), sequelize.close()]));
  for (const given of [{ pool }, { knex: db }, { sequelize }, { db: pool }, { db }, { db: sequelize }]) {
    await using locks = createLocks(sqlserver(given));
    await using held = await locks.mutex('x').acquire();
    assert.ok((await held.fence()) > 0);
    await isBusy(b.mutex('x'));
    // Longer than the user's `requestTimeout`.
    await b.mutex('y').run(() => fails('TIMEOUT', locks.mutex('y').acquire({ timeout: 200 })));
    assert.equal(db.client.pool.numUsed(), 0);
  }
  assert.equal(pool.connected, false);
});

test('SQL Server: Kysely serves as the store for leases', async (t) => {
  const { server } = await start(t, products['SQL Server']);
  const connectionFactory = () =>
    new tedious.Connection({
      server: HOST,
      authentication: { type: 'default', options: { userName: 'sa', password: 'secret' } },
      options: { port: server.port, database: 'holdfast', encrypt: false },
    });
  const dialect = new MssqlDialect({
    tarn: { ...tarn, options: { min: 0, max: 2 } },
    tedious: { ...tedious, connectionFactory },
    validateConnections: false,
  });
  const db = new Kysely({ dialect });
  t.after(() => db.destroy());
  assert.throws(() => sqlserver({ db }), /engine: 'lease'/);
  const onUrl = createLocks(sqlserver({ url: server.url, engine: 'lease' }));
  await storeCases(createLocks(sqlserver({ db, engine: 'lease' })), onUrl, 'x');
});

test("SQL Server: JDBC's URL works, and a long native key is never mistaken for its first 32 characters", async (t) => {
  const { server, a } = await start(t, products['SQL Server']);
  const url = `jdbc:sqlserver://${HOST}:${server.port};databaseName=shop;user=sa;password={a;"b};encrypt=false`;
  const locks = await open(t, sqlserver({ url }));
  await a.mutex({ native: `${'x'.repeat(32)}a` }).acquire();
  const twin = { native: `${'x'.repeat(32)}b` };
  await isFree(locks.mutex(twin));
  await fails('UNSUPPORTED', locks.forceRelease(twin, { killSession: true }));
});

test('SQL Server: a login that is refused during a failover is waited out, in any language', async (t) => {
  const { server, url, a } = await start(t, products['SQL Server']);
  const refusal = (locks) => locks.catch((error) => error.transient === true);
  for (const errors of [[40613], [40197], [983, 18456], [18456], [4060, 18456]]) {
    server.loginErrors = errors;
    const before = server.logins.size;
    assert.equal(await refusal(open(t, sqlserver({ url }))), ![18456, 4060].includes(errors[0]), `${errors}`);
    if (errors[0] === 4060) assert.equal(server.logins.size, before + 1);
  }
  // A database that has been open before is failing over, and not misspelt.
  await server.restart();
  assert.equal(await refusal(a.mutex('x').tryAcquire()), true);
});

test('SQL Server: the advice on privileges covers Azure SQL', async (t) => {
  const { server, a, b } = await start(t, products['SQL Server']);
  await a.mutex('x').acquire();
  server.lacks.add('kill');
  await assert.rejects(b.forceRelease('x', { killSession: true }), { message: /KILL DATABASE CONNECTION/ });
  server.lacks.add('lock view');
  await assert.rejects(b.inspect('x'), { message: /##MS_ServerStateReader##/ });
});

test('SQL Server: a pool that does not run on tedious is refused', async (t) => {
  class OdbcPool extends mssql.ConnectionPool {
    _poolCreate = async () => ({ query() {} });
    _poolDestroy = async () => {};
  }
  const pool = new OdbcPool({ server: HOST });
  await assert.rejects(open(t, sqlserver({ pool })), { code: 'INVALID', message: /msnodesqlv8/ });
});

test("Oracle: a driver that cannot tell of the user's transaction does not get to commit it", async (t) => {
  const { server } = await start(t, products.Oracle);
  const connection = await oracledb.getConnection({ connectString: `${HOST}:${server.port}/FREEPDB1` });
  t.after(() => connection.close());
  await using locks = createLocks(oracle({ connection }));
  await using held = await locks.mutex('x').acquire();
  await lockTransaction(connection, 'work');
  Object.defineProperty(connection, 'transactionInProgress', { value: undefined });
  await assert.rejects(held.fence(), { code: 'UNAVAILABLE', message: /transaction/ });
  await connection.commit();
  assert.ok((await held.fence()) > 0);
});

test("Oracle: the user's fetchAsString does not turn records into hex", async (t) => {
  const { a } = await start(t, products.Oracle);
  oracledb.fetchAsString = [oracledb.BUFFER];
  t.after(() => Object.assign(oracledb, { fetchAsString: [] }));
  for (const count of [1, 2]) {
    await a.guarded('count').update((value = 0) => value + 1);
    assert.equal((await a.guarded('count').read()).value, count);
  }
});

test("Oracle: a pool's connection whose socket cannot be found is refused and returned", async (t) => {
  const close = t.mock.fn(async () => {});
  const pool = { poolMax: 4, getConnection: async () => ({ close }) };
  await assert.rejects(open(t, oracle({ pool })), { code: 'UNSUPPORTED', message: /oracledb.*nscon/ });
  await until('it is back', () => close.mock.callCount() === 1);
});

test('Oracle: a missing grant gives the GRANT to run, and leases need none', async (t) => {
  const { server, url } = await start(t, products.Oracle);
  server.lacks.add('lock package');
  await assert.rejects(open(t, oracle({ url })), { message: /GRANT EXECUTE ON SYS.DBMS_LOCK TO "APP"/ });
  assert.equal((await levelsOf(oracle({ url }))).grant, 'error');
  await isFree((await open(t, oracle({ url, engine: 'lease' }))).mutex('x'));
});

test('Oracle: a numbered lock needs no name, and is not the name that spells it', async (t) => {
  const { server, a, b } = await start(t, products.Oracle);
  await a.mutex({ native: 42n }).acquire();
  assert.deepEqual([server.locks.entries[0].name, server.allocated.size], ['42', 0]);
  await isBusy(b.mutex({ native: 42n }));
  await isFree(a.mutex({ native: '42' }));
});

test("Oracle: locks borrow half of a user's pool at most, and return it empty", async (t) => {
  const { server, b } = await start(t, products.Oracle);
  const pool = await oracledb.createPool({
    user: 'app',
    password: 'secret',
    connectString: `${HOST}:${server.port}/FREEPDB1`,
    poolMax: 4,
  });
  t.after(() => pool.close(0));
  const locks = createLocks(oracle({ db: pool }));
  const busy = await Promise.all(['p', 'q', 'r'].map((name) => b.mutex(name).acquire()));
  const waiters = ['p', 'q', 'r'].map((name) => locks.mutex(name).acquire());
  await (await locks.mutex('x').acquire()).fence();
  assert.equal(pool.connectionsInUse, 2);
  await Promise.all([...busy.map((held) => held.release()), ...waiters]);
  await locks.close();
  assert.deepEqual([pool.connectionsInUse, server.locks.entries], [0, []]);
});

test("Oracle: a user's connection is left open, and two Locks on it exclude each other", async (t) => {
  const { server, b } = await start(t, products.Oracle);
  const connection = await oracledb.getConnection({ connectString: `${HOST}:${server.port}/FREEPDB1` });
  t.after(() => connection.close());
  const [first, second] = [createLocks(oracle({ connection })), createLocks(oracle({ connection }))];
  await first.mutex('x').acquire();
  await isBusy(second.mutex('x'));
  await second.close();
  await isBusy(b.mutex('x'));
  await first.close();
  await comesFree(b.mutex('x'));
  await connection.commit();
});

test('Oracle: a name that is held for days is allocated again, so that it is not purged', async (t) => {
  const server = await new OracleSimulator().start();
  let aheadMs = 0;
  const time = fakeableTime(() => performance.now() + aheadMs);
  const locks = await open(t, { ...oracle({ url: server.url }), time });
  const held = await locks.mutex({ native: 'long job' }).acquire();
  server.allocated.clear();
  await held.renew();
  assert.equal(server.allocated.size, 0);
  aheadMs = 2 * 86_400_000;
  await held.renew();
  assert.deepEqual([...server.allocated.keys()], ['long job']);
});

test("Oracle: after a failed release, a connection does not return to the user's pool with its lock", async (t) => {
  const { server, b } = await start(t, products.Oracle);
  const connectString = `${HOST}:${server.port}/FREEPDB1`;
  const pool = await oracledb.createPool({ user: 'app', password: 'secret', connectString, poolMax: 4 });
  t.after(() => pool.close(0));
  await using locks = createLocks(oracle({ pool }));
  const held = await locks.mutex('x').acquire();
  server.lacks.add('lock package');
  assert.equal(await held.release(), false);
  await until('the connection has been given up', () => pool.connectionsInUse === 0);
  server.lacks.delete('lock package');
  await comesFree(b.mutex('x'));
});

test("Oracle: silence on a connection from the user's pool is a loss", async (t) => {
  const relay = await Relay.start((await new OracleSimulator().start()).url);
  const connectString = `${new URL(relay.url).host}/FREEPDB1`;
  const pool = await oracledb.createPool({ user: 'app', password: 'secret', connectString, poolMax: 4 });
  t.after(() => pool.close(0).then(() => relay.close()));
  const time = skippingTime();
  await using locks = createLocks({ ...oracle({ pool }), time });
  const hold = await locks.mutex('x').acquire();
  relay.silence();
  await time.pass(300_000);
  const isHeld = hold.isHeld();
  relay.restore();
  await hold.release();
  assert.equal(isHeld, false);
});

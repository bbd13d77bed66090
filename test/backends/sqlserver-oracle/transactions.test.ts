import assert from 'node:assert/strict';
import { describe, type TestContext, test } from 'node:test';
import mssql from 'mssql';
import { oracle } from '../../../src/backends/oracle/index.ts';
import { sqlserver } from '../../../src/backends/sqlserver/index.ts';
import { isBusy, isFree, until } from '../../../src/testing/rig/expect.ts';
import { lockTransaction, tryLockTransaction } from '../../../src/transaction/index.ts';
import { HOST } from '../../support/servers/ports.ts';
import { OracleSimulator } from '../../support/simulators/oracle.ts';
import { oracledb } from '../../support/simulators/oracle-driver.ts';
import { SqlserverSimulator } from '../../support/simulators/sqlserver.ts';
import { open } from '../../support/sql-subjects.ts';
import { lockCases } from '../../system/transaction/cases.ts';

let serial = 0;

async function beginOnSqlserver(t: TestContext, port: number, appName: string) {
  const pool = await new mssql.ConnectionPool({
    server: HOST,
    port,
    user: 'sa',
    database: 'holdfast',
    options: { encrypt: false, appName },
  }).connect();
  const tx = await pool.transaction().begin();
  t.after(() =>
    tx
      .rollback()
      .catch(() => {})
      .then(() => pool.close()),
  );
  return { tx, check: () => tx.request().query('SELECT 1') };
}

async function beginOnOracle(t: TestContext, port: number, clientId: string) {
  const tx = Object.assign(await oracledb.getConnection({ connectString: `${HOST}:${port}/FREEPDB1` }), {
    clientId,
  });
  t.after(() => tx.close());
  return { tx, check: async () => assert.equal(tx.transactionInProgress, true) };
}

for (const [name, backend, server, connect] of [
  ['SQL Server', sqlserver, await new SqlserverSimulator().start(), beginOnSqlserver],
  ['Oracle', oracle, await new OracleSimulator().start(), beginOnOracle],
] as const) {
  async function begin(t: TestContext) {
    const label = `transaction ${serial++}`;
    const { tx, check } = await connect(t, server.port, label);
    const isBlocked = () =>
      server.locks.entries.some(({ session, granted }) => session.label === label && !granted);
    const blocked = () => until('it waits', isBlocked);
    return { tx, check, blocked, commit: () => tx.commit(), rollback: () => tx.rollback() };
  }

  describe(`transaction locks on ${name}, simulated`, () => {
    lockCases({ begin, fences: false });

    test('a transaction lock and a session lock of one name exclude each other', async (t) => {
      const [{ tx, commit }, locks] = [await begin(t), await open(t, backend({ url: server.url }))];
      await locks.mutex('x').run(async () => assert.equal(await tryLockTransaction(tx, 'x'), false));
      await lockTransaction(tx, locks.readWrite('x').read);
      await isFree(locks.readWrite('x').read);
      await isBusy(locks.mutex('x'));
      await commit();
      await isFree(locks.mutex('x'));
    });
  });
}

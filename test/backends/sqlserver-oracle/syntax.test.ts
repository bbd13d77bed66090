import assert from 'node:assert/strict';
import { test } from 'node:test';
import { antlr4tsSQL, SQLDialect } from 'antlr4ts-sql';
import { oracle } from '../../../src/backends/oracle/index.ts';
import { sqlserver } from '../../../src/backends/sqlserver/index.ts';
import { toResource } from '../../../src/core/names.ts';
import { numbered } from '../../../src/kit/sql/clients/client.ts';
import { collect, fails } from '../../../src/testing/rig/expect.ts';
import { DIALECTS } from '../../../src/transaction/dialects.ts';
import { OracleSimulator } from '../../support/simulators/oracle.ts';
import '../../support/simulators/oracle-driver.ts';
import { SqlserverSimulator } from '../../support/simulators/sqlserver.ts';
import { open } from '../../support/sql-subjects.ts';

// The simulators accept whatever they were taught, so grammars that others wrote judge the syntax.

function errorsIn(grammar: SQLDialect, sql: string) {
  const errors: string[] = [];
  const listeners = [
    { syntaxError: (_by, _token, _line, _column, message) => errors.push(message.slice(0, 100)) },
  ];
  const reader = new antlr4tsSQL(grammar);
  reader.getParseTree(reader.getParser(reader.getTokens(sql, listeners), listeners));
  return errors;
}

/** Has a back end send each of its statements. */
async function exercise(t, backend, url: string) {
  const [a, b] = [await open(t, backend({ url })), await open(t, backend({ url }))];
  const held = await a.lock('x', 'update').acquire();
  await fails('TIMEOUT', b.mutex('x').acquire({ timeout: 50 }));
  await held.convert('exclusive');
  await held.fence();
  await a.semaphore('x', { limit: 1 }).run(() => {});
  await b.forceRelease('x', { killSession: true });
  const leases = await open(t, backend({ url, engine: 'lease' }));
  await leases.mutex('x').run((lease) => lease.renew().then(() => collect(leases.list())));
  await Promise.all(['p', 'q', 'r'].map((name) => leases.inspect(name)));
  await backend({ url }).setup.diagnose();
  await backend({ url }).setup.locate();
}

/** The statements of `holdfast/transaction`, from a transaction that finds no table and gets the first of two locks. */
async function transactionStatements(name: 'sqlserver' | 'oracle') {
  const sent: string[] = [];
  const answers = { sqlserver: [[0], [-1], [1, null], [0], [5]], oracle: [[5]] }[name];
  const tx = {
    async rows(text: string) {
      if (sent.push(numbered(text, name)) === 2 && name === 'oracle') throw new Error('ORA-20901: holdfast');
      if (sent.length === 4 && name === 'oracle') throw new Error('ORA-00942');
    },
    first: (text: string) => tx.rows(text).then(() => answers.shift()),
  };
  const storage = { table: { schema: undefined, name: 'holdfast_fences' }, createSchema: true };
  const resources = ['x', 'y'].map((lock) => toResource(lock, '', 'lock'));
  const locks = resources.map((resource) => ({ resource, mode: 'exclusive' }));
  await DIALECTS[name].lock(tx, { locks, waitMs: 0, storage });
  await DIALECTS[name].raiseFence(tx, resources[0].key, 5, storage);
  return sent;
}

for (const [name, backend, Simulator, grammar] of [
  ['sqlserver', sqlserver, SqlserverSimulator, SQLDialect.TSQL],
  ['oracle', oracle, OracleSimulator, SQLDialect.PLSQL],
] as const) {
  test(`an independent parser accepts the statements for ${name}`, async (t) => {
    const server = await new Simulator().start();
    await exercise(t, backend, server.url);
    const { setup } = backend({ url: server.url, table: "ops.lock's]" });
    const scripts = [false, true].map((drop) => setup.schema({ drop, grantTo: 'app' }));
    // The driver's own settings are not ours to check.
    const sent = [...server.statements].filter((sql) => !sql.startsWith('set '));
    assert.ok(sent.length >= 15 && sent.some((sql) => sql.includes('ON id IN')));
    const refused = [...sent, ...scripts, ...(await transactionStatements(name))]
      // The grammars lack ALTER SYSTEM, and T-SQL's takes one privilege in a GRANT.
      .filter((sql) => !sql.startsWith('ALTER SYSTEM'))
      .map((sql) => (name === 'sqlserver' ? sql.replace(/(GRANT \w+)(, \w+)+/g, '$1') : sql))
      .map((sql) => [sql, ...errorsIn(grammar, /;\s*$/.test(sql) ? sql : `${sql};`)])
      .filter(({ length }) => length > 1);
    assert.deepEqual(refused, []);
    assert.notDeepEqual(errorsIn(grammar, 'UPDATE t SET a = (1 WHERE b;'), []);
  });
}

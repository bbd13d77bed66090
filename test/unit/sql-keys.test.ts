import assert from 'node:assert/strict';
import { test } from 'node:test';
import { databaseTag, keyOf, lockName } from '../../src/backends/mysql/keys.ts';
import { checkServer } from '../../src/backends/mysql/server.ts';
import { oracleKey } from '../../src/backends/oracle/keys.ts';
import { sqlserverKey } from '../../src/backends/sqlserver/keys.ts';
import { toResource } from '../../src/core/names.ts';

const lock = toResource('migrate', '', 'lock');
const semaphore = toResource('Exports: ünïcode and a long tail', 'shop', 'sem');
const native = (key) => toResource({ native: key }, '', 'lock');
const mysqlName = (resource, part?) =>
  lockName({ key: keyOf(resource, part), claim: { resource } }, databaseTag('shop'));

test('the names on MySQL never change', () => {
  assert.equal(mysqlName(lock), 'migrate.b6e9a58a994289dacb67f1041bff0adb@8d9001d3');
  assert.equal(mysqlName(semaphore, 'gate'), 'exports:__n.5d38d0b81e462c7438abf2d2b967e68a#gate@8d9001d3');
  assert.equal(mysqlName(native('As Is')), 'As Is');
  assert.equal(mysqlName(semaphore, 2 ** 31 - 2).length, 64);
  assert.equal(mysqlName(toResource('x'.repeat(1024), '', 'lock')).length, 64);
});

test('the resources on SQL Server never change', () => {
  assert.equal(sqlserverKey(lock), 'tumliplCidrLZ_EEG_8K2w:migrate');
  assert.equal(sqlserverKey(semaphore, 12), 'XTjQuB5GLHQ4q_LSuWfmig#12');
  assert.equal(sqlserverKey(native('As Is')), 'As Is');
});

test('the names on Oracle never change', () => {
  assert.equal(oracleKey(lock), 'lock.migrate.b6e9a58a994289dacb67f1041bff0adb');
  assert.equal(oracleKey(semaphore, 12), 'sem.exports___n_code_and_a_l.5d38d0b81e462c7438abf2d2b967e68a#12');
  assert.deepEqual([oracleKey(native('As Is')), oracleKey(native(1_073_741_823n))], ['As Is', 1_073_741_823]);
});

test('a native key that the server would refuse or cut short is INVALID', () => {
  for (const [rule, keys] of [
    [keyOf, ['x'.repeat(65), '🔒', 'a\0b', 1n, [1, 2]]],
    [sqlserverKey, ['x'.repeat(256), 1n, [1, 2]]],
    [oracleKey, ['é'.repeat(65), 'ORA$x', -1n, 2n ** 30n, [1, 2]]],
  ]) {
    for (const key of keys) assert.throws(() => rule(native(key)), { code: 'INVALID' });
  }
});

test('an old MySQL or MariaDB, or one of several primaries, is refused', () => {
  const check = (variables) => {
    const all = { version: '8.4.0', ...variables };
    checkServer({ isMariadb: all.version.includes('MariaDB'), variables: new Map(Object.entries(all)) });
  };
  const group = { group_replication_group_name: 'aaaaaaaa', group_replication_single_primary_mode: 'OFF' };
  for (const version of ['5.6.51-log', '5.7.4', '10.0.1-MariaDB', '5.5.68-MariaDB'])
    assert.throws(() => check({ version }), { code: 'UNAVAILABLE', message: /upgrade/ });
  for (const variables of [{ wsrep_on: 'ON' }, { ndb_connectstring: 'manager' }, group])
    assert.throws(() => check(variables), { code: 'UNAVAILABLE', message: /multi-primary/ });
  for (const version of ['5.7.5', '5.7.44-log', '10.0.2-MariaDB', '11.4.2-MariaDB'])
    check({ version, wsrep_on: 'OFF' });
  check({ ...group, group_replication_single_primary_mode: 'ON' });
});

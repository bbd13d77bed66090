import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { it } from 'node:test';
import { readLeaseSeconds } from '../../../src/cli/commands/awsflock/settings.ts';
import { toResource } from '../../../src/core/names.ts';
import { LIBRARIES } from '../../../src/interop/libraries/index.ts';
import { readLeaseDuration } from '../../../src/interop/records/versioned-items.ts';
import { groups } from './vectors.ts';

const containerAt = (url) => ({ connector: { connect: () => ({ url }), classify: (error) => error } });
const folder = { dir: '/locks' };

/** The library, its back end, and what the rule needs to know of that. */
const RULES = {
  'distributedlock/postgres': ['distributed-lock', 'postgres'],
  'distributedlock/postgres-no-hashing': ['distributed-lock', 'postgres'],
  'distributedlock/mysql': ['distributed-lock', 'mysql'],
  'distributedlock/sqlserver': ['distributed-lock', 'sqlserver'],
  'distributedlock/oracle': ['distributed-lock', 'oracle'],
  'distributedlock/file': ['distributed-lock', 'file', folder],
  'distributedlock/azure-blob': ['distributed-lock', 'azblob', containerAt('https://account.example/locks')],
  'distributedlock/azure-blob-emulator': [
    'distributed-lock',
    'azblob',
    containerAt('http://127.0.0.1:10000/devstoreaccount1/locks'),
  ],
  'distributedlock/redis-lock-and-semaphore': ['distributed-lock', 'redis'],
  'distributedlock/mongodb': ['distributed-lock', 'mongodb'],
  'sqlalchemy-dlock/postgres': ['sqlalchemy-dlock', 'postgres'],
  'sqlalchemy-dlock/mysql': ['sqlalchemy-dlock', 'mysql'],
  'sqlalchemy-dlock/sqlserver': ['sqlalchemy-dlock', 'sqlserver'],
  'sqlalchemy-dlock/oracle': ['sqlalchemy-dlock', 'oracle'],
  'advisory-lock/postgres-v2': ['advisory-lock', 'postgres'],
  'advisory-lock/postgres-v1.2': ['advisory-lock', 'postgres'],
  'advisory-lock/postgres-v1.1.0-and-older': ['advisory-lock-1.1.0', 'postgres'],
  'mysql_getlock/mysql': ['mysql-getlock', 'mysql'],
  'claircore-ctxlock/postgres': ['ctxlock', 'postgres'],
  'symfony/pdo': ['symfony', 'mysql'],
  'symfony/postgres': ['symfony', 'postgres'],
  'symfony/flock': ['symfony', 'file', folder],
  'distributed-lock-rs/postgres': ['distributed-lock-rs', 'postgres'],
  'distributed-lock-rs/mysql': ['distributed-lock-rs', 'mysql'],
  'distributed-lock-rs/file': ['distributed-lock-rs', 'file', folder],
  'distributed-lock-rs/redis': ['distributed-lock-rs', 'redis'],
  'distributed-lock-rs/mongodb': ['distributed-lock-rs', 'mongodb'],
  'amazon-dynamodb-lock-client/dynamodb': ['dynamodb-lock-client', 'dynamodb'],
  'dynamolock/dynamodb': ['dynamolock', 'dynamodb'],
  'layeredcraft/dynamodb': ['dynamodb-distributed-lock', 'dynamodb'],
  'awsflock/dynamodb': ['awsflock', 'dynamodb'],
  'dynamo-dlm/dynamodb': ['dynamo-dlm', 'dynamodb'],
  'node-distributed-lock/postgres-table': ['node-distributed-lock', 'postgres'],
};

const formatOf = (library, backend) => [LIBRARIES[library][backend]].flat()[0];
const spell = (key) => (typeof key === 'bigint' ? String(key) : key);

for (const [group, [library, backend, access]] of Object.entries(RULES)) {
  it(group, async () => {
    const keyOf = async (name) => spell(await formatOf(library, backend).key(name, access));
    for (const { name, key, key1, key2, keyUtf16Hex, error } of groups[group].vectors) {
      const exact = keyUtf16Hex && Buffer.from(keyUtf16Hex, 'hex').swap16().toString('utf16le');
      if (!error) assert.deepEqual(await keyOf(name), exact ?? key ?? [key1, key2], name);
      else if (error === 'FormatException') {
        // Where the constructor refuses to hash, the provider does so.
        assert.equal(
          await keyOf(name),
          String(createHash('sha1').update(name).digest().readBigInt64LE()),
          name,
        );
      } else {
        // The core refuses the empty name, and one of over 1,024 bytes, before any rule sees it.
        const admit = async () => keyOf(toResource(name, '', 'lock').name);
        await assert.rejects(admit, { code: 'INVALID' }, name);
      }
    }
  });
}

it('sqlalchemy-dlock takes an integer as it is on PostgreSQL, and reduces it on Oracle', () => {
  for (const { integer, key, error } of groups['sqlalchemy-dlock/postgres-integer'].vectors) {
    const admit = () => toResource({ native: BigInt(integer) }, '', 'lock').name;
    if (error) assert.throws(admit, { code: 'INVALID' });
    else assert.deepEqual(admit(), { native: BigInt(key) });
  }
  for (const { integer, key } of groups['sqlalchemy-dlock/oracle-integer'].vectors)
    assert.equal(formatOf('sqlalchemy-dlock', 'oracle').integerKey(BigInt(integer)), BigInt(key));
});

it('distributed-lock-rs shortens a file name in a deep folder', () => {
  const fileIn = (length) =>
    formatOf('distributed-lock-rs', 'file').key('a', { dir: '/'.padEnd(length, 'd') });
  const hash = '7AQYPJK3ERFIZ2FBZT3ZW2LQSPVPNJ3R';
  assert.deepEqual([216, 217, 222, 223].map(fileIn), [`a${hash}.lock`, hash, hash, hash.slice(0, 12)]);
});

it('awsflock/lease-duration', () => {
  for (const { text, seconds, error } of groups['awsflock/lease-duration'].vectors) {
    if (error) assert.throws(() => readLeaseSeconds(text), /--lease-duration takes/);
    else assert.equal(readLeaseSeconds(text), seconds);
  }
});

it('dynamolock/leaseDuration-text', () => {
  for (const { text, ms } of groups['dynamolock/leaseDuration-text'].vectors)
    assert.equal(readLeaseDuration(text), ms);
  const others = ['20000', '2000µs', '', '20 s', '-1s', 'soon'];
  assert.deepEqual(others.map(readLeaseDuration), [20_000, 2, 0, undefined, undefined, undefined]);
});

it('every group of keys has a rule', () => {
  const unruled = Object.keys(groups).filter(
    (group) => !(group in RULES) && !/-(integer|duration|text)$/.test(group),
  );
  assert.deepEqual(unruled, []);
});

// Servers: mysql

import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import { createConnection, createPool } from 'mysql2/promise';
import { mysql } from '../../../src/backends/mysql/index.ts';
import { createLocks } from '../../../src/index.ts';
import { interop } from '../../../src/interop/index.ts';
import { startMysql } from '../../support/servers/mysql.ts';
import { contest, leaseContest } from './contest.ts';
import { pdoStore } from './tables.ts';
import { keysIn, NAME } from './vectors.ts';

const { url, query } = await startMysql();
await query(`CREATE TABLE lock_keys (
  key_id varchar(64) NOT NULL PRIMARY KEY, key_token varchar(44) NOT NULL, key_expiration integer unsigned NOT NULL
) COLLATE utf8mb4_bin, ENGINE = InnoDB`);

async function getLock(keys: string[]) {
  const connection = await createConnection(url);
  const [[{ won }]] = await connection.query('SELECT GET_LOCK(?, 0) AS won', keys);
  const release = () => connection.query('DO RELEASE_LOCK(?)', keys).then(() => connection.end());
  return won ? release : void (await connection.end());
}

for (const [library, group] of [
  ['distributed-lock', 'distributedlock/mysql'],
  ['distributed-lock-rs', 'distributed-lock-rs/mysql'],
  ['mysql-getlock', 'mysql_getlock/mysql'],
  ['sqlalchemy-dlock', 'sqlalchemy-dlock/mysql'],
]) {
  describe(`${library} on MySQL`, () =>
    contest(`${url}?interop=${library}`, { tryLock: () => getLock(keysIn(group)) }));
}

describe("symfony's table on MySQL", () => {
  leaseContest(`${url}?interop=symfony`, pdoStore(query, 'UNIX_TIMESTAMP()'));

  it('counts a renewal that changes nothing, on a pool that reports only changed rows', async (t) => {
    const pool = createPool({ uri: url, flags: ['-FOUND_ROWS'] });
    t.after(() => pool.end());
    await using locks = createLocks(interop('symfony', mysql({ pool })));
    const held = await locks.mutex(NAME).acquire();
    for (let renewals = 0; renewals < 3; renewals++) await held.renew();
    assert.equal(await held.release(), true);
  });
});

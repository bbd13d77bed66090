// Run by Bun, with a server's URL as its argument.
import assert from 'node:assert/strict';
import { SQL } from 'bun';
import { mysql } from '../../../src/backends/mysql/index.ts';
import { postgres } from '../../../src/backends/postgres/index.ts';
import { connect, createLocks } from '../../../src/index.ts';
import { isBusy } from '../../../src/testing/rig/expect.ts';
import { lockedTransaction, lockTransaction, tryLockTransaction } from '../../../src/transaction/index.ts';
import { storeCases } from './store-cases.ts';

const url = process.argv[2];
const isPostgres = url.startsWith('postgres');
const db = new SQL(url);
const backend = isPostgres ? postgres : mysql;
await storeCases(
  createLocks(backend({ db, engine: 'lease', table: 'bun' })),
  `${url}?engine=lease&table=bun`,
  'a',
);

const plain = await connect(url);
const side = isPostgres ? {} : { url };
await lockedTransaction(
  plain.mutex('outer'),
  db,
  async (tx) => {
    await lockTransaction(tx, 'inner', side);
    assert.equal(await db.begin((rival) => tryLockTransaction(rival, 'inner', side)), false);
  },
  { isolation: 'read committed' },
);
if (isPostgres) {
  const ours = createLocks(postgres({ db }));
  await ours.mutex('session').run(() => isBusy(plain.mutex('session')));
  await plain
    .mutex('session')
    .run(async () => assert.equal((await ours.inspect('session')).holders.length, 1));
  await ours.close();
}
await Promise.all([plain.close(), db.close()]);

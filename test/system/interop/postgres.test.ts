// Servers: postgres

import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { describe, it } from 'node:test';
import advisoryLock from 'advisory-lock';
import pg from 'pg';
import { postgres } from '../../../src/backends/postgres/index.ts';
import { connect, createLocks } from '../../../src/index.ts';
import { interop } from '../../../src/interop/index.ts';
import { fails, isBusy, isFree, Room, times } from '../../../src/testing/rig/expect.ts';
import { queryPostgres, startPostgres } from '../../support/servers/postgres.ts';
import { contest, leaseContest, open, withParams, won } from './contest.ts';
import { pdoStore } from './tables.ts';
import { keysIn, NAME } from './vectors.ts';

const { url } = await startPostgres();
const urlFor = (library: string) => withParams(url, `interop=${library}`);
const query = (text: string, values?: unknown[]) => queryPostgres(url, text, values);
const realMutex = (advisoryLock.default ?? advisoryLock)(url)(NAME);

await query(`
  CREATE TABLE lock_keys (key_id varchar(64) PRIMARY KEY, key_token varchar(64) NOT NULL, key_expiration integer NOT NULL);
  CREATE TABLE distributed_lock (mutex varchar(36) PRIMARY KEY, ts timestamptz NOT NULL, node_id varchar(36) NOT NULL)`);

async function tryAdvisory(keys: unknown[], mode = '') {
  const client = new pg.Client(url);
  await client.connect();
  const { rows } = await client.query(`SELECT pg_try_advisory_lock${mode}(${keys}) AS won`);
  const release = () => client.query('SELECT pg_advisory_unlock_all()').then(() => client.end());
  return rows[0].won ? release : void (await client.end());
}

describe('the real advisory-lock', () =>
  contest(urlFor('advisory-lock'), { tryLock: () => realMutex.tryLock() }));

for (const [library, group, isShared] of [
  ['advisory-lock-1.1.0', 'advisory-lock/postgres-v1.1.0-and-older', false],
  ['ctxlock', 'claircore-ctxlock/postgres', false],
  ['distributed-lock', 'distributedlock/postgres', true],
  ['distributed-lock-rs', 'distributed-lock-rs/postgres', true],
  ['sqlalchemy-dlock', 'sqlalchemy-dlock/postgres', true],
  ['symfony', 'symfony/postgres', true],
] as const) {
  describe(`${library} on PostgreSQL`, () =>
    contest(urlFor(library), {
      tryLock: () => tryAdvisory(keysIn(group)),
      tryShared: isShared ? () => tryAdvisory(keysIn(group), '_shared') : undefined,
    }));
}

describe("symfony's table on PostgreSQL", () => {
  leaseContest(urlFor('symfony&engine=lease'), pdoStore(query, 'CAST(EXTRACT(epoch FROM NOW()) AS INT)'));

  it('does not make a table that is missing', () =>
    assert.rejects(connect(urlFor('symfony&engine=lease&table=lock_kyes')), {
      code: 'UNAVAILABLE',
      message: /"lock_kyes" is missing/,
    }));
});

describe('node-distributed-lock', () => {
  const plant = (age: string) =>
    query(`INSERT INTO distributed_lock VALUES ('${NAME}', now() - interval '${age}', 'theirs')`);
  const erase = () => query('DELETE FROM distributed_lock');
  leaseContest(urlFor('node-distributed-lock'), {
    async tryLock() {
      const id = randomUUID();
      await query(`LOCK TABLE distributed_lock IN ACCESS EXCLUSIVE MODE;
        DELETE FROM distributed_lock WHERE ts < now() - interval '1200 seconds';
        INSERT INTO distributed_lock VALUES ('${NAME}', now(), '${id}') ON CONFLICT DO NOTHING`);
      const mine = `FROM distributed_lock WHERE mutex = '${NAME}' AND node_id = '${id}'`;
      return (await query(`SELECT 1 ${mine}`)).length > 0 ? () => query(`DELETE ${mine}`) : undefined;
    },
    abandon: () => plant('21 minutes'),
    erase,
    stamp: () => query('SELECT ts::text FROM distributed_lock'),
  });

  it("judges a row by the other library's ttl, and never by our lease", async (t) => {
    t.after(erase);
    await plant('10 minutes');
    await isBusy((await open(t, urlFor('node-distributed-lock'))).mutex(NAME));
    const hasty = (await open(t, urlFor('node-distributed-lock&ttl=5m'))).mutex(NAME);
    await fails('UNSUPPORTED', hasty.acquire({ lease: '6m' }));
    await isFree(hasty);
  });
});

it('works with your own pool, inspects by name, and passes native keys through', async (t) => {
  const pool = new pg.Pool({ connectionString: url });
  t.after(() => pool.end());
  await using locks = createLocks(interop('advisory-lock', postgres({ pool })));
  const release = await won(realMutex.tryLock());
  assert.equal((await locks.inspect(NAME)).holders.length, 1);
  await isBusy(locks.mutex({ native: keysIn('advisory-lock/postgres-v2') }));
  await release();
});

it('keeps apart two names that a key function gives one key', async () => {
  await using locks = createLocks(interop(async (name) => BigInt(name.length), postgres({ url })));
  await locks.mutex('abc').run(async () => {
    await isBusy(locks.mutex('xyz'));
    assert.equal(await tryAdvisory([3]), undefined);
  });
});

describe('a migration', () => {
  const replica = async (t) => [await open(t, urlFor('advisory-lock')), await open(t, url)];

  it('bridges old and new with all(), which excludes each and is excluded by each', async (t) => {
    const [old, fresh] = await replica(t);
    const bridge = fresh.all([old.mutex(NAME), fresh.mutex(NAME)]);
    const migrated = (await open(t, url)).mutex(NAME);
    await bridge.run(async () => {
      assert.equal(await realMutex.tryLock(), undefined);
      await isBusy(migrated);
    });
    await realMutex.withLock(() => isBusy(bridge).then(() => isFree(migrated)));
    await migrated.run(() => isBusy(bridge).then(() => realMutex.withLock(async () => {})));
  });

  it('cannot deadlock, in whichever order replicas list the two locks', async (t) => {
    const room = new Room();
    await times(4, async (index) => {
      const both = await replica(t);
      const bridge = both[0].all((index % 2 ? both : both.toReversed()).map((locks) => locks.mutex(NAME)));
      for (let round = 0; round < 10; round++) await bridge.run(() => room.visit());
    });
    assert.equal(room.peak, 1);
  });
});

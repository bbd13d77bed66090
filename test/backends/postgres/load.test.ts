// Servers: postgres

import assert from 'node:assert/strict';
import { type TestContext, test } from 'node:test';
import pg from 'pg';
import { postgresDialect } from '../../../src/backends/postgres/dialect.ts';
import { postgres } from '../../../src/backends/postgres/index.ts';
import { SQL_ACCESS } from '../../../src/kit/sql/backend.ts';
import { until } from '../../../src/testing/rig/expect.ts';
import { lockTransaction } from '../../../src/transaction/index.ts';
import { Clock } from '../../../src/util/clock.ts';
import { keepAlive } from '../../../src/util/keep-alive.ts';
import { startPostgres } from '../../support/servers/postgres.ts';
import { findingOn, OurClient, open } from './support.ts';

const server = await startPostgres({ settings: { deadlock_timeout: '20ms' } });
const leases = (table: string) => `${server.url}?engine=lease&table=${table}`;
const namesUpTo = (count: number) => Array.from({ length: count }, (_, i) => `${i}`);

async function clientFor(t: TestContext) {
  const client = await new pg.Client(server.url).connect();
  t.after(() => client.end());
  return client;
}

async function limitedRole(name: string, limit: number) {
  await server.query(
    `CREATE ROLE ${name} LOGIN CONNECTION LIMIT ${limit}; CREATE SCHEMA AUTHORIZATION ${name}`,
  );
  return `${server.url.replace('//postgres@', `//${name}@`)}?table=${name}.locks`;
}

test('the reads and writes of one tick share statements', async (t) => {
  const [locks, other] = [await open(t, leases('burst')), await open(t, leases('burst'))];
  const names = namesUpTo(640);
  const queries = t.mock.method(OurClient.prototype, 'query');
  const holds = await Promise.all(names.map((name) => locks.mutex(name).acquire()));
  const tries = await Promise.all(names.map((name) => other.mutex(name).tryAcquire()));
  const releases = await Promise.all(holds.map((held) => held.release()));
  assert.deepEqual([tries.filter(Boolean).length, releases.filter(Boolean).length], [0, 640]);
  const count = queries.mock.callCount();
  assert.ok(count >= 30 && count < 200, `${count} statements`);
  assert.deepEqual(await server.query('SELECT id FROM burst'), []);
});

test('batches never deadlock, and each version has one winner', async (t) => {
  await open(t, leases('raced'));
  const dialect = postgresDialect({ schema: undefined, name: 'raced' });
  const ids = namesUpTo(24).sort();
  const replaced = new Set<string>();
  let serial = 0;
  const race = async (client: pg.Client) => {
    for (let round = 0; round < 60; round++) {
      const { rows } = await client.query('SELECT id, version FROM raced');
      const changes = ids.map((id) => {
        const oldVersion = rows.find((row) => row.id === id)?.version;
        const isDelete = oldVersion !== undefined && Math.random() < 0.5;
        return {
          id,
          oldVersion,
          message: id,
          ...(!isDelete && { version: `${++serial}`, body: '{}', keepMs: null }),
        };
      });
      // Straight to the server, since the store would repeat a statement that lost a deadlock.
      const { text, values } = dialect.writeMany(changes);
      for (const applied of (await client.query(text, values)).rows) {
        const { oldVersion } = changes.find(({ id }) => id === applied.id);
        assert.ok(!replaced.has(oldVersion), `version ${oldVersion} was replaced twice`);
        if (oldVersion) replaced.add(oldVersion);
      }
    }
  };
  await Promise.all(Array.from({ length: 6 }, async () => race(await clientFor(t))));
  assert.ok(replaced.size > 100);
});

test('a batch that waits to insert has locked no row yet', async (t) => {
  await open(t, leases('ordered'));
  await server.query("INSERT INTO ordered VALUES ('a', 'old', '{}', 0)");
  const [rival, client] = [await clientFor(t), await clientFor(t)];
  await rival.query("BEGIN; INSERT INTO ordered VALUES ('b', 'theirs', '{}', 0)");
  const write = { version: 'new', body: '{}', keepMs: null, message: undefined };
  const { text, values } = postgresDialect({ schema: undefined, name: 'ordered' }).writeMany([
    { ...write, id: 'a', oldVersion: 'old' },
    { ...write, id: 'b', oldVersion: undefined },
  ]);
  const batch = client.query(text, values);
  await until('it waits', async () => (await server.query('SELECT 1 FROM pg_locks WHERE NOT granted'))[0]);
  await rival.query("SELECT FROM ordered WHERE id = 'a' FOR UPDATE NOWAIT; COMMIT");
  assert.deepEqual(
    (await batch).rows.map(({ id }) => id),
    ['a'],
  );
});

test('statements are planned to use the index, even while the table is empty', async (t) => {
  await open(t, leases('empty'));
  await server.query('VACUUM ANALYZE empty');
  const database = SQL_ACCESS.unwrap(postgres({ url: leases('empty') }).access).openDatabase({
    clock: new Clock(),
    owner: 'test',
  });
  t.after(() => keepAlive.during(database.close()));
  const { text, values } = postgresDialect({ schema: undefined, name: 'empty' }).writeMany([]);
  const plan = (await keepAlive.during(database.run({ text: `EXPLAIN ${text}`, values }))).join('\n');
  assert.match(plan, /empty_pkey/);
  assert.doesNotMatch(plan, /Seq Scan/);
});

test('one sweep goes on until every expired row has gone', async (t) => {
  const locks = await open(t, leases('swept'));
  await server.query(
    "INSERT INTO swept SELECT 'rate.' || n, 'v', '{}', 0, 1 FROM generate_series(1, 3500) n",
  );
  await locks.mutex('x').acquire();
  await until('they have gone', async () => (await server.query('SELECT id FROM swept')).length === 1);
});

for (const engine of ['lease', 'session']) {
  for (const limit of [1, 2, 5]) {
    test(`${engine} locks keep within maxConnections=${limit}`, async (t) => {
      const role = `${engine}${limit}`;
      const url = `${await limitedRole(role, -1)}&engine=${engine}`;
      const rival = await open(t, url.replace(`//${role}@`, '//postgres@'));
      await server.query(postgres({ url }).setup.schema({ drop: false, grantTo: role }));
      const names = namesUpTo(6);
      const holds = await Promise.all(names.map((name) => rival.mutex(name).acquire()));

      const connects = t.mock.method(OurClient.prototype, 'connect');
      const locks = await open(t, `${url}&maxConnections=${limit}`);
      const waits = names.map((name) => locks.mutex(name).run((held) => held.fence()));
      await Promise.all(
        namesUpTo(300).map((name) => locks.mutex(`free ${name}`).run((held) => held.fence())),
      );
      await Promise.all(holds.map((held) => held.release()));
      assert.equal(new Set(await Promise.all(waits)).size, names.length);
      const opened = connects.mock.calls.filter((call) => call.this.user === role).length;
      assert.ok(opened >= 1 && opened <= limit, `${opened} connections`);
    });
  }
}

test('a burst finishes on the one connection that the server allows, and doctor reports the shortage', async (t) => {
  const url = `${await limitedRole('frugal', 1)}&engine=lease`;
  const locks = await open(t, url);
  const holds = await Promise.all(namesUpTo(500).map((name) => locks.mutex(name).tryAcquire()));
  assert.equal(holds.filter(Boolean).length, 500);
  await server.query('ALTER ROLE frugal CONNECTION LIMIT 5');
  const { level, message } = await findingOn('connections', url);
  assert.equal(level, 'warning');
  assert.match(message, /of 5 connections/);
});

test('each kind of lock warns once when the other is in use, and doctor reports it', async (t) => {
  await server.query('CREATE DATABASE mixed');
  const url = server.url.replace(/postgres$/, 'mixed');
  const warnings = t.mock.method(process, 'emitWarning', () => {});
  const warningsOf = async (work: () => Promise<unknown>) => {
    delete globalThis[Symbol.for('holdfast.warnedOfOtherEngine')];
    warnings.mock.resetCalls();
    await work();
    await work();
    return warnings.mock.calls.map((call) => call.arguments[1].code);
  };
  const connectLeases = () => open(t, `${url}?engine=lease`);
  assert.deepEqual(await warningsOf(connectLeases), []);
  const sessions = await open(t, url);
  await sessions.mutex('x').run((held) => held.fence());
  assert.deepEqual(await warningsOf(() => open(t, url)), []);
  assert.equal((await findingOn('engines', url)).level, 'ok');

  await sessions.mutex('x').acquire();
  assert.deepEqual(await warningsOf(connectLeases), ['HOLDFAST_MIXED_ENGINES']);
  await (await connectLeases()).mutex('x').acquire();
  assert.deepEqual(await warningsOf(() => open(t, url)), ['HOLDFAST_MIXED_ENGINES']);
  for (const each of [url, `${url}?engine=lease`])
    assert.equal((await findingOn('engines', each)).level, 'warning');

  const tx = await new pg.Client(url).connect();
  t.after(() => tx.end());
  await tx.query('BEGIN');
  assert.deepEqual(await warningsOf(() => lockTransaction(tx, 'y')), ['HOLDFAST_MIXED_ENGINES']);
  assert.deepEqual(
    (await tx.query("SELECT FROM pg_locks WHERE relation = 'holdfast_locks'::regclass")).rows,
    [],
  );
});

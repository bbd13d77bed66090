// Servers: postgres

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Relay } from '../../../src/testing/relay.ts';
import { collect, fails, isBusy, isFree, pending, times, until } from '../../../src/testing/rig/expect.ts';
import { startPostgres } from '../../support/servers/postgres.ts';
import { open } from './support.ts';

const server = await startPostgres({ settings: { max_locks_per_transaction: 128 } });
const { url } = server;

/** Returns the URL of a new role, which the server allows only `limit` connections. */
async function limitedRole(name: string, limit: number) {
  await server.query(
    `CREATE ROLE ${name} LOGIN CONNECTION LIMIT ${limit}; CREATE SCHEMA AUTHORIZATION ${name}`,
  );
  return url.replace('//postgres@', `//${name}@`);
}

const connectionsOf = async (role: string) =>
  (await server.query('SELECT 1 FROM pg_stat_activity WHERE usename = $1', [role])).length;
const queued = async () => (await server.query('SELECT 1 FROM pg_locks WHERE NOT granted')).length;

for (const limit of [1, 2, 3]) {
  test(`locks, waits, tokens and values keep to maxConnections=${limit}`, async (t) => {
    const role = `only${limit}`;
    const locks = await open(
      t,
      `${await limitedRole(role, limit)}?maxConnections=${limit}&table=${role}.locks`,
    );
    const other = await open(t, url);
    const busy = await times(5, (n) => other.mutex(`${role}:${n}`).acquire());
    const waits = times(5, (n) => locks.mutex(`${role}:${n}`).run((held) => held.fence()));
    await times(20, () => locks.guarded<number>('count').update((count = 0) => count + 1));
    await times(3, () => locks.readWrite(role).read.acquire());
    assert.equal((await locks.inspect(role)).holders.length, 1);
    assert.ok((await collect(locks.list())).length > 0);
    await Promise.all(busy.map((held) => held.release()));
    assert.equal(new Set(await waits).size, 5);
    assert.equal((await locks.guarded('count').read()).value, 20);
    assert.ok(!server.log().includes(`too many connections for role "${role}"`));
  });
}

test('with one connection, readers and an update hold share a lock until the last has left', async (t) => {
  const [locks, other] = [await open(t, `${url}?maxConnections=1`), await open(t, url)];
  const { read, upgradeable } = locks.readWrite('doc');
  const first = await read.acquire();
  await other.readWrite('doc').upgradeable.run(() => isBusy(upgradeable));
  const updater = await upgradeable.acquire();
  await first.release();
  const second = await read.acquire();
  await fails('TIMEOUT', updater.convert('exclusive', { timeout: 0 }));
  await updater.release();
  await isBusy(other.mutex('doc'));
  assert.equal(await second.release(), true);
  await isFree(other.mutex('doc'));
});

test('with one connection, a second length of lease is refused only while the first is held', async (t) => {
  const locks = await open(t, `${url}?maxConnections=1`);
  const held = await locks.mutex('a').acquire({ lease: '1m' });
  assert.match((await fails('UNAVAILABLE', locks.mutex('b').acquire())).message, /maxConnections/);
  await held.release();
  await locks.mutex('b').run(() => {});
});

test('waits take four connections, and give them back when the server has too many', async (t) => {
  const [locks, other] = [await open(t, await limitedRole('crowded', 4)), await open(t, url)];
  const busy = await times(5, (n) => other.mutex(`job:${n}`).acquire());
  const waits = [];
  for (const n of [0, 1, 2, 3]) {
    waits.push(pending(locks.mutex(`job:${n}`).run(() => n)).result);
    await until('it is queued', async () => (await queued()) === n + 1);
  }
  waits.push(locks.mutex('job:4').run(() => 4));
  await until('they are given back', async () => (await connectionsOf('crowded')) <= 2);
  await Promise.all(busy.map((held) => held.release()));
  assert.deepEqual(await Promise.all(waits), [0, 1, 2, 3, 4]);
});

test('waits give their connections to a statement that the server has no room for', async (t) => {
  const cramped = `${await limitedRole('cramped', 3)}?table=cramped.locks`;
  const [locks, other] = [await open(t, cramped), await open(t, url)];
  const busy = await times(3, (n) => other.mutex(`task:${n}`).acquire());
  const waits = [];
  for (const n of [0, 1, 2]) {
    waits.push(pending(locks.mutex(`task:${n}`).run(() => n)).result);
    await until('it is queued', async () => (await queued()) === n + 1);
  }
  await until('a statement runs', () => locks.inspect('task:0').catch(() => false));
  await Promise.all(busy.map((held) => held.release()));
  assert.deepEqual(await Promise.all(waits), [0, 1, 2]);
});

test('10,000 names at once on a slow link take few round trips, and an idle lease is kept', async (t) => {
  await using relay = await Relay.start(url);
  const locks = await open(t, relay.url);
  const idle = await locks.mutex('idle').acquire({ lease: '10s' });
  relay.slowReplies(20);
  await times(10_000, (n) => locks.mutex(`burst:${n}`).run(() => {}));
  assert.ok(relay.traffic.requests < 200, `${relay.traffic.requests} requests`);
  assert.equal(await idle.release(), true);
});

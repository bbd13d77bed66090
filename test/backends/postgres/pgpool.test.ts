// Servers: postgres, pgpool

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { connect } from '../../../src/index.ts';
import { isBusy, isFree } from '../../../src/testing/rig/expect.ts';
import { startPgpool } from '../../support/servers/pgpool.ts';
import { startPostgres, startPostgresStandby } from '../../support/servers/postgres.ts';
import { open } from './support.ts';

const primary = await startPostgres();
const standby = await startPostgresStandby(primary);
const pgpool = await startPgpool(primary, standby);
await standby.query('SELECT pg_wal_replay_pause()');

test('an ordinary read through this Pgpool-II reaches the standby', async () => {
  assert.deepEqual(await pgpool.query('SELECT pg_is_in_recovery() AS standby'), [{ standby: true }]);
});

test('leases and guarded values are read from the primary', async (t) => {
  const direct = await open(t, { url: primary.url, engine: 'lease' });
  const pooled = await open(t, { url: pgpool.url, engine: 'lease' });
  const names = ['a', 'b', 'c'];
  for (const value of [1, 2]) {
    await Promise.all(names.map((name) => direct.guarded(name).update(() => value)));
    const read = await Promise.all(names.map(async (name) => (await pooled.guarded(name).read()).value));
    assert.deepEqual(read, [value, value, value]);
  }
  const held = await direct.mutex('x').acquire();
  assert.equal((await pooled.inspect('x')).holders.length, 1);
  await isBusy(pooled.mutex('x'));
  await held.release();
  await isFree(pooled.mutex('x'));
  const holds = await Promise.all(names.map((name) => pooled.mutex(name).acquire()));
  assert.deepEqual(await Promise.all(holds.map((each) => each.release())), [true, true, true]);
});

test('session locks are refused, and with pooler=session are taken on the primary', async (t) => {
  await assert.rejects(connect(pgpool.url), { code: 'UNAVAILABLE', message: /pooler.*engine=lease/ });
  await (await open(t, `${pgpool.url}?pooler=session`)).mutex('x').acquire();
  await isBusy((await open(t, primary.url)).mutex('x'));
});

// Servers: postgres

import assert from 'node:assert/strict';
import { type TestContext, test } from 'node:test';
import { Relay } from '../../../src/testing/relay.ts';
import { aborted, fails, isBusy, isFree, until } from '../../../src/testing/rig/expect.ts';
import { type PostgresOptions, startPostgres, startPostgresStandby } from '../../support/servers/postgres.ts';
import { open } from './support.ts';

const leases = (t: TestContext, { url }: { url: string }) =>
  open(t, { url, engine: 'lease' }, { lease: '5m' });

/** A primary whose standby can be starved of its writes, and then take over. */
async function startPair(t: TestContext, settings?: PostgresOptions['settings']) {
  const primary = await startPostgres({ settings });
  const link = await Relay.start(primary.url);
  const port = Number(new URL(link.url).port);
  const standby = await startPostgresStandby(Object.create(primary, { port: { value: port } }), {
    // Once promoted, it must not wait for a standby of its own.
    synchronous_standby_names: '',
  });
  t.after(() => Promise.all([link.close(), primary.kill(), standby.kill()]));
  await until('it streams', async () => {
    const [sender] = await primary.query('SELECT state FROM pg_stat_replication');
    return sender?.state === 'streaming';
  });
  const failOver = () => primary.kill().then(() => standby.promote());
  return { primary, standby, link, failOver };
}

test('an asynchronous failover loses a grant: two hold the lock, and only their tokens tell', async (t) => {
  const { primary, standby, link, failOver } = await startPair(t);
  const before = await leases(t, primary);
  const replicated = await before.mutex('replicated').acquire();
  await replicated.fence();
  await standby.caughtUp();
  link.silence();
  const first = await before.mutex('x').acquire();
  const staleToken = await first.fence();
  await failOver();

  await using after = await leases(t, standby);
  await isBusy(after.mutex('replicated'));
  const second = await after.mutex('x').tryAcquire();
  assert.deepEqual([first.isHeld(), second?.isHeld()], [true, true]);
  assert.ok((await second.fence()) > staleToken);
  for (const held of [replicated, first]) held.detach();
});

for (const synchronous_commit of ['on', 'local', 'off']) {
  test(`a synchronous standby has every grant that was given, with synchronous_commit ${synchronous_commit}`, async (t) => {
    const settings = { synchronous_standby_names: 'standby', synchronous_commit };
    const { primary, standby, link, failOver } = await startPair(t, settings);
    const before = await leases(t, primary);
    const kept = await before.mutex('kept').acquire();
    const token = await kept.fence();
    link.silence();
    await fails('UNAVAILABLE', before.mutex('x').tryAcquire({ timeout: 300 }));
    await failOver();

    await using after = await leases(t, standby);
    await isBusy(after.mutex('kept'));
    await isFree(after.mutex('x'));
    assert.equal(await after.detached('kept', kept.detach()).release(), true);
    assert.ok((await after.mutex('kept').run((held) => held.fence())) > token);
  });
}

test('no session lock reaches even a synchronous standby, but its token does', async (t) => {
  const { primary, standby } = await startPair(t, { synchronous_standby_names: 'standby' });
  const first = await (await open(t, primary.url)).mutex('x').acquire();
  const staleToken = await first.fence();
  await standby.caughtUp();
  await standby.promote();

  // Until the old primary stops, its holder has no reason for doubt.
  await using after = await open(t, standby.url);
  const second = await after.mutex('x').tryAcquire();
  assert.deepEqual([first.isHeld(), second?.isHeld()], [true, true]);
  assert.ok((await second.fence()) > staleToken);
  await primary.kill();
  await fails('LOST', aborted(first.signal));
});

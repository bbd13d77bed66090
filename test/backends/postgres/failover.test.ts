// Servers: postgres

import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { type TestContext, test } from 'node:test';
import { connect } from '../../../src/index.ts';
import { Relay } from '../../../src/testing/relay.ts';
import { aborted, fails, isBusy, isFree, until } from '../../../src/testing/rig/expect.ts';
import { type PostgresOptions, startPostgres, startPostgresStandby } from '../../support/servers/postgres.ts';
import { OurClient, open } from './support.ts';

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

for (const engine of ['session', 'lease'] as const) {
  test(`with several hosts, ${engine} locks find the primary, and wait for the standby to replace it`, async (t) => {
    const { primary, standby } = await startPair(t);
    const hosts = [1, standby.port, primary.port].map((port) => `127.0.0.1:${port}`);
    const locks = await open(t, {
      url: `postgres://postgres@${hosts}/postgres?target_session_attrs=read-write`,
      engine,
    });
    await locks.mutex('x').run(async () => {
      await using direct = await open(t, { url: primary.url, engine });
      await isBusy(direct.mutex('x'));
    });
    await standby.caughtUp();

    await primary.kill();
    const connects = t.mock.method(OurClient.prototype, 'connect');
    const waiting = locks.mutex('y').acquire();
    await until(
      'it has met the standby twice',
      () => connects.mock.calls.filter((call) => call.this.port === standby.port).length > 1,
    );
    await standby.promote();
    await using _held = await waiting;
    await using direct = await open(t, { url: standby.url, engine });
    await isBusy(direct.mutex('y'));
  });
}

test('a primary that comes back as a standby, or turns read-only, is waited out', async (t) => {
  const server = await startPostgres();
  t.after(() => server.kill());
  await using locks = await leases(t, server);
  const connects = t.mock.method(OurClient.prototype, 'connect');
  const waitsUntil = async (recover: () => Promise<unknown>) => {
    connects.mock.resetCalls();
    const waiting = locks.mutex('x').run(() => 'ran');
    await until('it has tried again', () => connects.mock.callCount() > 2);
    await recover();
    assert.equal(await waiting, 'ran');
  };

  await server.stop();
  writeFileSync(join(server.folder, 'data/standby.signal'), '');
  await server.start();
  await assert.rejects(connect(server.url), (error) => /standby/.test(error.message) && !error.transient);
  await waitsUntil(() => server.query('SELECT pg_promote()'));

  await server.query('ALTER SYSTEM SET default_transaction_read_only = on');
  await server.stop();
  await server.start();
  await waitsUntil(async () => {
    await server.query('ALTER SYSTEM RESET default_transaction_read_only');
    await server.query('SELECT pg_reload_conf()');
  });
});

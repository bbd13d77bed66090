// Servers: zookeeper

import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { test } from 'node:test';
import { inspect } from 'node:util';
import { zookeeper } from '../../../src/backends/zookeeper/index.ts';
import { connect } from '../../../src/connect.ts';
import { createLocks } from '../../../src/locks.ts';
import { fails, isBusy, isFree } from '../../../src/testing/rig/expect.ts';
import { open, relayed } from '../../support/queue/helpers.ts';
import { startZookeeper } from '../../support/servers/zookeeper.ts';
import { connectClient, dump } from './client.ts';

const server = await startZookeeper({ settings: { maxSessionTimeout: 20_000 } });
const as = (login: string, path: string) => `${server.url.replace('//', `//${login}@`)}${path}`;
const levels = async (url: string) =>
  Object.fromEntries(
    ((await zookeeper({ url }).setup?.diagnose?.()) ?? []).map(({ check, level }) => [check, level]),
  );

test('with a login, only that login reaches the locks, also after reconnecting', async (t) => {
  const { far, relay } = await relayed(t, as('app:s3cret', '/private'));
  const held = await far.mutex('x').acquire();
  relay.reset();
  await held.renew();
  await isBusy((await open(t, as('app:s3cret', '/private'))).mutex('x'));
  for (const url of [`${server.url}/private`, as('app:wrong-secret', '/private')]) {
    const error = await fails('UNAVAILABLE', connect(url));
    assert.match(error.message, /check the user and password.*\/private\/holdfast/);
    assert.equal(error.transient, undefined);
    assert.doesNotMatch(inspect(error, { depth: 9 }), /wrong-secret/);
    assert.equal((await levels(url)).grants, 'error');
  }
  assert.equal(await held.release(), true);
});

test('an ACL can let others look, or share', async (t) => {
  const digest = createHash('sha1').update('peer:secret').digest('base64');
  const acl = `?acl=auth::cdrwa,world:anyone:r,digest:peer:${digest}:cdrw`;
  await (await open(t, as('app:s3cret', `/shown${acl}`))).mutex('x').acquire();
  const onlooker = await open(t, `${server.url}/shown`);
  assert.equal((await onlooker.inspect('x')).holders.length, 1);
  assert.match((await fails('UNAVAILABLE', onlooker.forceRelease('x'))).message, /refused access/);
  assert.match((await fails('UNAVAILABLE', onlooker.mutex('y').acquire())).message, /refused access/);
  assert.equal(await (await open(t, as('peer:secret', `/shown${acl}`))).forceRelease('x'), 1);
});

test('an ACL that needs a login says so', async (t) => {
  const locks = await open(t, `${server.url}/anonymous?acl=auth::cdrwa`);
  assert.match((await fails('UNAVAILABLE', locks.mutex('x').acquire())).message, /log in/);
});

test('an ACL under which nobody could lock is INVALID, and makes no node', async () => {
  assert.match((await fails('INVALID', connect(`${server.url}/barred?acl=world:anyone:cr`))).message, /cdrw/);
  const client = await connectClient(server.url);
  assert.ok(!('/barred' in (await dump(client, '/barred').finally(() => client.close()))));
});

test("a client's missing chroot is named", async () => {
  const client = await connectClient(`${server.url}/missing`);
  const locks = createLocks(zookeeper({ client }));
  assert.match((await fails('UNAVAILABLE', locks.mutex('x').acquire())).message, /chroot does not exist/);
  await locks.close();
  client.close();
});

test('a lease beyond what the server grants is cut to that, and the doctor says so', async (t) => {
  const held = await (await open(t, server.url)).mutex('x').acquire({ lease: '30 days' });
  assert.ok(Number(held.expires) <= Date.now() + 20_000);
  assert.deepEqual(await levels(server.url), {
    sessions: 'warning',
    members: 'warning',
    grants: 'ok',
    acl: 'warning',
  });
});

test('init makes what schema prints, and can be run twice', async (t) => {
  const url = `${server.url}/a/b`;
  const { setup } = zookeeper({ url });
  const paths = ['/a', '/a/b', '/a/b/holdfast', '/a/b/holdfast/queues', '/a/b/holdfast/records'];
  assert.equal(
    setup?.schema?.({ drop: false }),
    paths.map((path) => `create ${path} "" world:anyone:cdrwa\n`).join(''),
  );
  assert.equal(setup?.schema?.({ drop: true }), 'deleteall /a/b/holdfast\n');
  for (const verb of ['created', 'found']) {
    assert.deepEqual(
      await setup?.init?.({}),
      paths.map((path) => `${verb} ${path}`),
    );
  }
  await isFree((await open(t, url)).mutex('x'));
  const client = await connectClient(server.url);
  assert.deepEqual(Object.keys(await dump(client, '/a').finally(() => client.close())).sort(), paths);
});

test('the printed scripts run in zkCli', async () => {
  const { setup } = zookeeper({ url: `${server.url}/scripted` });
  const verbs = async () => (await setup?.init?.({}))?.map((line) => line.split(' ')[0]);
  await server.cli(`${setup?.schema?.({ drop: false })}`);
  assert.deepEqual(await verbs(), ['found', 'found', 'found', 'found']);
  await server.cli(`${setup?.schema?.({ drop: true })}`);
  assert.deepEqual(await verbs(), ['found', 'created', 'created', 'created']);
});

test('bad options are refused before anything is sent', () => {
  const url = 'zookeeper://127.0.0.1:1';
  for (const [options, message] of [
    [{}, /exactly one of url, client/],
    [{ client: {} }, /createClient/],
    [{ url: 'zookeeper:///chroot' }, /names no host/],
    [{ url: `${url}?acls=x` }, /did you mean "acl"/],
    [{ url, acl: 'world:anyone:all' }, /SCHEME:ID:PERMISSIONS/],
    [{ url: `${url}/a/../b` }, /part of the path/],
  ] as const) {
    assert.throws(() => zookeeper(options as never), { code: 'INVALID', message });
  }
  assert.throws(() => zookeeper({ url: `${url}?tls=true` }), { code: 'UNSUPPORTED', message: /no TLS/ });
});

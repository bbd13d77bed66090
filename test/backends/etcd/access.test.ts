// Servers: etcd, openssl

import assert from 'node:assert/strict';
import { dirname } from 'node:path';
import { test } from 'node:test';
import { inspect } from 'node:util';
import { Etcd3 } from 'etcd3';
import { etcd } from '../../../src/backends/etcd/index.ts';
import { connect } from '../../../src/connect.ts';
import { createLocks } from '../../../src/locks.ts';
import { fails, isFree } from '../../../src/testing/rig/expect.ts';
import { enqueue, open, relayed, settled } from '../../support/queue/helpers.ts';
import { startEtcd } from '../../support/servers/etcd.ts';
import { exec } from '../../support/servers/process.ts';
import { program } from '../../support/servers/programs.ts';
import { certificates } from '../../support/servers/tls.ts';
import { backend } from './client.ts';

const PASSWORD = 'p@ss/w:rd?#1';
const levels = async (url: string) =>
  Object.fromEntries(
    ((await etcd({ url }).setup?.diagnose?.()) ?? []).map(({ check, level }) => [check, level]),
  );

test('logins', async (t) => {
  await using server = await startEtcd({ args: ['--bcrypt-cost=4'] });
  const as = (user: string, password = PASSWORD) =>
    server.url.replace('//', `//${user}:${encodeURIComponent(password)}@`);
  for (const name of ['root', 'app', 'guest']) {
    await server.call('/v3/auth/user/add', { name, password: PASSWORD });
    await server.call('/v3/auth/role/add', { name });
    await server.call('/v3/auth/user/grant', { user: name, role: name });
  }
  const administer = async (script = '') => {
    const env = {
      PATH: `${dirname(await program('etcd'))}:${process.env.PATH}`,
      ETCDCTL_ENDPOINTS: server.endpoint,
    };
    await exec('/bin/sh', ['-ec', script], { env });
  };
  const { setup } = etcd({ url: as('app') });
  await administer(setup?.schema?.({ drop: false, grantTo: 'app' }));
  await administer(setup?.schema?.({ drop: false, grantTo: 'guest' }));
  await administer(setup?.schema?.({ drop: true, grantTo: 'guest' }));
  const early = await open(t, as('app'));
  await server.call('/v3/auth/enable');

  await t.test('a client that connected before they were turned on logs in', () => isFree(early.mutex('x')));

  await t.test('the printed grant is enough, and a watch carries the login', async (t) => {
    const { far, relay } = await relayed(t, as('app'), { lease: '2m' });
    const held = await early.mutex('x').acquire();
    const waiter = await enqueue(early, 'x', () => far.mutex('x').acquire());
    // A refused watch would fall back on polling, at least once a second.
    assert.deepEqual(await settled([relay]), await settled([relay]));
    await held.release();
    await (await waiter.result).release();
    await far.guarded('x').update(() => 1);
    assert.equal((await levels(as('app'))).grants, 'ok');
  });

  await t.test('an etcd3 client brings its own', async () => {
    const own = backend(as('app'));
    const locks = createLocks(own.backend);
    await isFree(locks.mutex('x'));
    await locks.close().then(own.close);
  });

  await t.test('each refusal gives its remedy, and no password', async () => {
    for (const [url, remedy] of [
      [server.url, /needs a login/],
      [as('app', 'wrong-secret'), /check the user and password/],
      [as('guest'), /holdfast schema/],
      [`${as('app')}/elsewhere`, /holdfast schema/],
    ] as const) {
      const error = await fails('UNAVAILABLE', connect(url));
      assert.match(error.message, remedy);
      assert.equal(error.transient, undefined);
      assert.doesNotMatch(inspect(error, { depth: 9 }), /wrong-secret|p@ss|p%40ss/);
    }
    assert.equal((await levels(as('guest'))).grants, 'error');
  });

  await t.test('a login is made again after a restart', async () => {
    await server.restart();
    await early.mutex('x').run(() => {}, { timeout: '15s' });
    await early.close();
  });
});

test('TLS', async (t) => {
  const { ca, cert, key, caFile, certFile, keyFile } = await certificates();
  await using server = await startEtcd({ tls: true });
  const url = server.url.replace('etcd:', 'etcds:');
  const a = await open(t, `${url}?ca=${caFile}&cert=${certFile}&key=${keyFile}`);
  const b = createLocks(etcd({ url, tls: { ca, cert, key, servername: 'localhost' } }), {
    namespace: 'tests',
  });
  const held = await a.mutex('x').acquire();
  const waiter = await enqueue(a, 'x', () => b.mutex('x').run(() => {}));
  await held.release();
  await waiter.result;
  await Promise.all([a.close(), b.close()]);

  assert.match((await fails('UNAVAILABLE', connect(url))).message, /check the URL's ca/);
  assert.match(
    (await fails('UNAVAILABLE', connect(`${url}?ca=${caFile}&servername=other`))).message,
    /host name/,
  );
  assert.match((await fails('UNAVAILABLE', connect(server.url))).message, /etcds:/);
});

test('a full store is refused with the remedy, and its holds can be released', async (t) => {
  await using server = await startEtcd();
  assert.deepEqual(await levels(server.url), {
    alarms: 'ok',
    members: 'warning',
    leases: 'ok',
    grants: 'ok',
  });
  const locks = await open(t, server.url);
  const held = await locks.mutex('x').acquire();
  const memberID = (await server.call('/v3/maintenance/status')).header.member_id;
  await server.call('/v3/maintenance/alarm', { action: 'ACTIVATE', alarm: 'NOSPACE', memberID });
  assert.match((await fails('UNAVAILABLE', locks.mutex('y').acquire())).message, /alarm disarm/);
  assert.equal((await levels(server.url)).alarms, 'error');
  assert.equal(await held.release(), true);
  assert.deepEqual((await locks.inspect('x')).holders, []);
  await locks.close();
  assert.match(
    (await fails('UNAVAILABLE', connect(server.url.replace('etcd:', 'etcds:')))).message,
    /etcd:\/\/ if not/,
  );
});

test('bad options are INVALID before anything is sent', async () => {
  const url = 'etcd://127.0.0.1:1';
  const client = new Etcd3({ hosts: '127.0.0.1:1' });
  for (const [options, message] of [
    [{}, /exactly one of url, client/],
    [{ url, client }, /exactly one of url, client/],
    [{ client: client.namespace('a') }, /give a prefix/],
    [{ client, tls: {} }, /tls has no effect beside client/],
    [{ url: 'redis://127.0.0.1:1' }, /starts with etcd:/],
    [{ url: 'etcd://' }, /names no host/],
    [{ url: 'etcd://me@127.0.0.1:1' }, /both a user and a password/],
    [{ url: `${url}?maxClockSkw=1s` }, /did you mean "maxClockSkew"/],
    [{ url: `${url}?maxClockSkew=soon` }, /maxClockSkew/],
    [{ url: `${url}?ca=ca.pem` }, /not encrypted/],
    [{ url: 'etcds://127.0.0.1:1?ca=/no/such.pem' }, /ca must name a file that can be read/],
    [{ url: `${url}?tls=true` }, /write etcds:/],
    [{ url: `${url}?cacert=ca.pem` }, /not encrypted/],
    [{ url: `${url}?prefix=app` }, /the prefix as the path/],
    [{ url: `${url}?engine=lease` }, /only the queue engine/],
    [{ url: `${url}/a;b` }, /part of the path/],
  ] as const) {
    assert.throws(() => etcd(options as never), { code: 'INVALID', message });
  }
  assert.throws(() => etcd({ url }).setup?.schema?.({ drop: false, grantTo: 'a; b' }), { code: 'INVALID' });
  client.close();
});

// Servers: redis, openssl

import assert from 'node:assert/strict';
import { join } from 'node:path';
import { test } from 'node:test';
import RedisMock from 'ioredis-mock';
import Redis4 from 'ioredis4';
import { createClient } from 'redis';
import * as redis4 from 'redis4';
import * as redis5 from 'redis5';
import { createIoredis } from '../../../src/backends/redis/driver/ioredis.ts';
import { createNodeRedis } from '../../../src/backends/redis/driver/node-redis.ts';
import { redis } from '../../../src/backends/redis/index.ts';
import { connect, createLocks } from '../../../src/index.ts';
import { fails, isBusy } from '../../../src/testing/rig/expect.ts';
import { loadRelease1 } from '../../support/release.ts';
import { tempFolder } from '../../support/servers/process.ts';
import { startRedis } from '../../support/servers/redis.ts';
import { certificates } from '../../support/servers/tls.ts';
import { openClient } from './clients.ts';

const socket = join(tempFolder('socket'), 'redis.sock');
const [server, secure] = await Promise.all([
  startRedis({ password: 'secret', args: ['--unixsocket', socket] }),
  startRedis({ tls: true, password: 'secret' }),
]);
const { caFile, certFile, keyFile } = await certificates();
const [at, secureAt] = [server, secure].map(({ port }) => `127.0.0.1:${port}`);
await server.command('ACL', 'SETUSER', 'ann', 'on', '>hers', '~*', '&*', '+@all');
await server.command('ACL', 'SETUSER', 'open', 'on', 'nopass', '~*', '&*', '+@all');

const withDriver = (url: string, driver: string) => `${url}${url.includes('?') ? '&' : '?'}driver=${driver}`;

/** Takes a lock, and returns what the server says about the connection that took it. */
async function seenBy({ command }, url: string) {
  const newest = await command('CLIENT', 'ID');
  await using locks = await connect(url);
  await using _held = await locks.mutex('x').acquire();
  const clients = (await command('CLIENT', 'LIST')).trim().split('\n');
  const { db, user, flags } = clients
    .map((line) => Object.fromEntries(line.split(' ').map((field) => field.split('='))))
    .find(({ id, cmd }) => Number(id) > newest && cmd === 'set');
  return `${user} in ${db}${flags.includes('U') ? ' by socket' : ''}`;
}

for (const driver of ['ioredis', 'redis']) {
  test(`other clients' ways to write the login, database and socket are honoured (${driver})`, async () => {
    for (const [url, expected] of [
      [`redis://secret@${at}/2`, 'default in 2'],
      [`redis://open@${at}`, 'open in 0'],
      [`redis://${at}?password=secret&db=3`, 'default in 3'],
      [`redis://${at}/4?username=ann&password=hers&dbindex=4`, 'ann in 4'],
      [`redis://ann@${at}?auth=hers&database=0`, 'ann in 0'],
      [
        `redis://:secret@${at}?dial_timeout=3s&health_check_interval=30&abortConnect=false&family=0`,
        'default in 0',
      ],
      [`unix://ann:hers@${socket}?db=5`, 'ann in 5 by socket'],
      [`redis+unix://:secret@${socket}`, 'default in 0 by socket'],
      [`redis-socket://secret@${socket}?database=6`, 'default in 6 by socket'],
      [`redis+socket://:secret@${socket}?virtual_host=7`, 'default in 7 by socket'],
      [`redis://secret@${socket}/8`, 'default in 8 by socket'],
    ]) {
      assert.equal(await seenBy(server, withDriver(url, driver)), expected, url);
    }
  });

  test(`each way to ask for TLS reaches a server that takes nothing else, and checks as asked (${driver})`, async () => {
    for (const query of [
      `tls=true&cacert=${caFile}`,
      `ssl=True&ssl_ca_certs=${caFile}&ssl_certfile=${certFile}&ssl_keyfile=${keyFile}`,
      `ssl=true&ssl[cafile]=${caFile}`,
      'ssl=true&ssl_cert_reqs=CERT_NONE',
      'tls=true&skip_verify=true',
      `tls=true&cacert=${caFile}&sni=elsewhere&verifyPeer=CA`,
      `tls=true&cacert=${caFile}&sni=elsewhere&ssl_check_hostname=false`,
    ]) {
      const url = `redis://:secret@${secureAt}?${query}&driver=${driver}`;
      assert.equal(await seenBy(secure, url), 'default in 0', query);
    }
    for (const query of [
      'tls=true',
      'tls=true&ssl_cert_reqs=required',
      `tls=true&cacert=${caFile}&sni=elsewhere`,
    ]) {
      const error = await fails(
        'UNAVAILABLE',
        connect(`redis://:secret@${secureAt}?${query}&driver=${driver}`),
      );
      assert.match(error.message, /certificate/);
    }
  });
}

test('a setting that would be ignored is refused, with the spelling that works', () => {
  for (const [url, message] of [
    ['redis://a?dbindex=3', /redis:\/\/HOST\/3; earlier releases .* database 0/],
    ['redis://a/1?database=3', /redis:\/\/HOST\/3; earlier releases .* database 1/],
    ['redis://a?defaultDatabase=3', /redis:\/\/HOST\/3/],
    ['redis://a/1?db=3', /gives the database twice/],
    ['redis://:hunter2@a?password=other', /gives the password twice/],
    ['rediss://a?ssl=false', /asks for TLS/],
    ['redis://a?ssl_ca_certs=ca.pem', /start the URL with rediss:/],
    ['rediss://a?ssl_cert_reqs=maybe', /required or none/],
    ['redis://a?startTls=true', /write rediss:/],
    ['redis://a?ssl_ciphers=HIGH', /whether the link is encrypted/],
    ['redis://a?prefix=app:', /keyPrefix=/],
    ['redis://a?key_prefix=app:', /keyPrefix=/],
    ['redis://a?namespace=app', /give namespace to connect/],
    ['redis://a?master_name=main', /redis\+sentinel:/],
    ['redis://a?sentinelMasterId=main', /redis\+sentinel:/],
    ['redis://a?redis_sentinel=main', /redis\+sentinel:/],
    ['redis://a?redis_cluster=1', /redis\+cluster:/],
    ['redis://a?addr=b:6379', /redis\+cluster:/],
    ['redis://a?host[b:6379]', /where the locks are/],
    ['redis://a?credential_provider=iam', /who logs in/],
    ['redis+cluster://a?port=7000', /port= has no effect/],
    ['redis+sentinel://a/main?name=other', /name the primary in its path/],
    ['redis+cluster://a:6380,password=hunter2,ssl=True', /write rediss:\/\/:PASSWORD@/],
    ['unix://run/redis.sock', /unix:\/\/\/PATH/],
    ['redis:///3', /no host/],
  ]) {
    assert.throws(() => redis({ url }), { code: 'INVALID', message }, url);
    assert.throws(
      () => redis({ url }),
      (error) => !error.message.includes('hunter2'),
    );
  }
});

test('a URL that worked in release 1 still leads to the same lock', async () => {
  const old = await loadRelease1('holdfast');
  for (const url of [
    `redis://open@${at}/1`,
    `redis://:secret@${at}?db=2&keyPrefix=app:&timeout=5`,
    `redis://:secret@${at}/3?dbindex=3`,
    `redis://:secret@127.0.0.1:${secure.port}?port=${server.port}`,
    `redis://:secret@${secureAt}/4?path=${socket}`,
  ]) {
    await using before = await old.connect(url);
    await using now = await connect(url);
    await using _held = await before.mutex('x').acquire();
    await isBusy(now.mutex('x'));
  }
  const ignored = connect(`redis://:secret@${at}?path=${socket}&driver=redis`);
  assert.match((await fails('INVALID', ignored)).message, /redis\+unix:/);
});

test('doctor says where the locks are, and lists the parameters that nobody knows', async (t) => {
  const { setup } = redis({ url: `${server.url}/2?keyPrefix=app:&colour=red` });
  const place = { server: at, database: '2', folder: 'app:holdfast:', engine: 'lease' };
  assert.deepEqual(await setup.locate(), { ...place, tls: false });
  assert.match((await setup.diagnose()).find(({ check }) => check === 'parameters').message, /"colour"/);

  const { client, close } = await openClient(`${server.url}?keyPrefix=app:`);
  t.after(close);
  await client.select(2);
  assert.deepEqual(await redis({ client }).setup.locate(), place);
});

test("node-redis's key prefix is found without its private getter, and version 5 works", async (t) => {
  const current = await createClient({ url: server.url, keyPrefix: 'app:' }).connect();
  const fifth = await redis5.createClient({ url: server.url }).connect();
  t.after(() => [current, fifth].map((client) => client.destroy()));
  const hidden = new Proxy(current, { has: (target, name) => name !== '_keyPrefix' && name in target });
  for (const [client, query] of [
    [hidden, '?keyPrefix=app:'],
    [fifth, ''],
  ]) {
    await using mine = createLocks(redis({ client }));
    await using other = await connect(server.url + query);
    await using _held = await mine.mutex('x').acquire();
    await isBusy(other.mutex('x'));
  }
  const root = { socket: { host: '127.0.0.1', port: server.port } };
  redis({ client: redis5.createCluster({ rootNodes: [root] }) });
  redis({ client: redis5.createSentinel({ name: 'main', sentinelRootNodes: [root.socket] }) });
});

test('a driver that is too old, or a mock, is refused with the cause', async () => {
  const address = { host: '127.0.0.1', port: server.port };
  const lazy = { lazyConnect: true };
  const ioredis4 = { default: Redis4, Cluster: Redis4.Cluster };
  for (const [use, driver] of [
    [() => redis({ client: redis4.createClient({ socket: address }) }), 'redis'],
    [() => redis({ client: redis4.createCluster({ rootNodes: [{ socket: address }] }) }), 'redis'],
    [() => createNodeRedis(redis4, { address, extras: {} }), 'redis'],
    [() => redis({ client: new Redis4({ ...address, ...lazy }) }), 'ioredis'],
    [() => redis({ client: new Redis4.Cluster([address], lazy) }), 'ioredis'],
    [() => createIoredis(ioredis4, { address }), 'ioredis'],
  ]) {
    assert.throws(use, { code: 'UNSUPPORTED', message: new RegExp(`needs ${driver} 5 or later`) });
  }
  assert.throws(() => redis({ client: new RedisMock() }), {
    code: 'INVALID',
    message: /mock of ioredis.*memory:/,
  });
});

test("ioredis's own parameters are accepted, as in release 1, while they agree with the URL", () => {
  for (const url of [
    'redis+cluster://a?retryDelayOnFailover=200&retryDelayOnClusterDown=200',
    'redis+sentinel://a/main?sentinelMaxConnections=5&role=master&enableTLSForSentinelMode=false',
    'rediss+sentinel://a/main?enableTLSForSentinelMode=true',
  ])
    assert.equal(redis({ url }).name, 'redis');
  assert.throws(() => redis({ url: 'redis+sentinel://a/main?role=slave' }), /locks live on the primary/);
  assert.throws(() => redis({ url: 'redis+sentinel://a/main?enableTLSForSentinelMode=true' }), /rediss/);
});

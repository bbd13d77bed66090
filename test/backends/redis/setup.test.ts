// Servers: redis, valkey, openssl

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { inspect } from 'node:util';
import { redis } from '../../../src/backends/redis/index.ts';
import { connect } from '../../../src/index.ts';
import { comesFree, fails, isBusy, pending, until } from '../../../src/testing/rig/expect.ts';
import { startRedis, startRedisCluster, startValkey } from '../../support/servers/redis.ts';
import { openClient } from './clients.ts';
import { keysOn } from './subject.ts';

const diagnose = (url: string) => redis({ url }).setup.diagnose();
const finding = async (url: string, wanted: string) =>
  (await diagnose(url)).find(({ check }) => check === wanted);
const as = (user: string, url: string) => url.replace('//', `//${user}:pw@`);

test('a wrong URL or option is INVALID, and says what is wrong', () => {
  const client = { duplicate() {}, defineCommand() {}, call() {}, isCluster: false, options: {} };
  for (const [options, message] of [
    [{}, /exactly one of url, client, clients, send/],
    [{ url: 'redis://a', client }, /exactly one/],
    [{ url: 'postgres://a' }, /starts with redis:/],
    [{ url: 'redis://' }, /no host/],
    [{ url: 'redis://a,b' }, /several hosts need redis\+cluster/],
    [{ url: 'redis://a/jobs' }, /database must be a number/],
    [{ url: 'redis+cluster://a/1' }, /only database 0/],
    [{ url: 'redis+sentinel://a' }, /must name the primary/],
    [{ url: 'redis+quorum://a,b' }, /at least 3/],
    [{ url: 'redis+quorum://a,b,A:6379' }, /same server twice/],
    [{ url: 'redis://a?replica=1' }, /did you mean "replicas"/],
    [{ url: 'redis://a?replicas=-1' }, /whole number/],
    [{ url: 'redis://a?engine=session' }, /only the lease engine/],
    [{ url: 'redis://a?driver=ioreds' }, /did you mean "ioredis"/],
    [{ url: 'redis://a?cacert=ca.pem' }, /start the URL with rediss:/],
    [{ url: 'rediss://a?cacert=/no/such/file' }, /cacert must name a file/],
    [{ client: Promise.resolve(client) }, /await it first/],
    [{ clients: [client, client, client] }, /same server twice/],
  ]) {
    assert.throws(() => redis(options), { code: 'INVALID', message });
  }
});

for (const driver of ['ioredis', 'redis']) {
  test(`connect names a fault that retrying cannot cure, and shows no password (${driver})`, async () => {
    await using server = await startRedis({ password: 'right' });
    await using secure = await startRedis({ tls: true });
    const host = `127.0.0.1:${server.port}`;
    for (const [url, message] of [
      [`redis://:hunter2@${host}`, /refused the login/],
      [`redis://${host}`, /refused the login/],
      [`${server.url}/99`, /DB index is out of range/],
      [secure.url, /certificate of Redis is not trusted/],
    ]) {
      const error = await fails('UNAVAILABLE', connect(`${url}?driver=${driver}`));
      assert.match(error.message, message);
      assert.equal(error.transient, undefined);
      assert.doesNotMatch(inspect(error, { depth: 10 }), /hunter2/);
    }
    await (await connect(`${secure.url}?driver=${driver}&insecure=true`)).close();
  });
}

test('diagnose passes a sound server, and finds eviction, no persistence and skew', async (t) => {
  await using server = await startRedis({ args: ['--appendonly', 'yes', '--appendfsync', 'always'] });
  const { url, command } = server;
  const { client, close } = await openClient(`${url}?client=redis`);
  t.after(close);
  for (const backend of [redis({ url }), redis({ client })]) {
    assert.deepEqual(
      (await backend.setup.diagnose()).map(({ check, level }) => `${check} ${level}`),
      ['commands ok', 'eviction ok', 'persistence ok', 'replica ok', 'clock ok'],
    );
  }
  assert.deepEqual(await keysOn([server]), []);

  await command('CONFIG', 'SET', 'maxmemory-policy', 'volatile-lru', 'appendfsync', 'everysec');
  assert.equal((await finding(url, 'eviction')).level, 'warning');
  assert.match((await finding(url, 'persistence')).message, /appendfsync is everysec/);
  await command('CONFIG', 'SET', 'maxmemory', '1gb', 'appendonly', 'no');
  assert.equal((await finding(url, 'eviction')).level, 'error');
  assert.match((await finding(url, 'persistence')).message, /a restart forgets/);
  const { now } = Date;
  t.mock.method(Date, 'now', () => now() + 60_000);
  assert.equal((await finding(url, 'clock')).level, 'warning');
});

test('diagnose and connect tell a replica, and diagnose weighs the replicas option', async () => {
  await using primary = await startRedis();
  await using replica = await startRedis({ replicaOf: primary });
  assert.match((await fails('UNAVAILABLE', connect(replica.url))).message, /is a replica/);
  const urls = [replica.url, primary.url, `${primary.url}?replicas=1`, `${primary.url}?replicas=2`];
  const levels = await Promise.all(urls.map(async (url) => (await finding(url, 'replica')).level));
  assert.deepEqual(levels, ['error', 'warning', 'ok', 'error']);
});

test('diagnose looks at every primary of a Cluster', async () => {
  await using cluster = await startRedisCluster();
  await cluster.nodes[1].command('CONFIG', 'SET', 'maxmemory-policy', 'allkeys-lru');
  for (const driver of ['ioredis', 'redis']) {
    const findings = (await diagnose(`${cluster.url}?driver=${driver}`)).filter(
      ({ check }) => check === 'eviction',
    );
    assert.deepEqual(findings.map(({ level }) => level).sort(), ['ok', 'ok', 'warning']);
  }
});

for (const [name, start] of Object.entries({ Redis: startRedis, Valkey: startValkey })) {
  test(`on ${name}, denied commands are named, do no harm, and are cured by the remedy`, async () => {
    await using server = await start();
    const { url, command } = server;
    await command('ACL', 'SETUSER', 'deaf', 'on', '>pw', '~*', '+@all', 'resetchannels');
    await command(
      'ACL',
      'SETUSER',
      'name',
      'on',
      '>pw',
      '~holdfast:*',
      '+@string',
      '+@keyspace',
      '+@scripting',
      '+time',
    );
    await using admin = await connect(url);
    const held = await admin.mutex('x').acquire();

    const deaf = await finding(as('deaf', url), 'commands');
    assert.deepEqual([deaf.level, deaf.message], ['warning', 'this user is denied PUBLISH, SUBSCRIBE']);
    const { level, message, remedy } = await finding(as('name', url), 'commands');
    assert.deepEqual([level, /ZADD/.test(message)], ['error', true]);
    await using limited = await connect(as('name', url));
    assert.match((await fails('UNAVAILABLE', limited.mutex('x').acquire())).message, /denied a command/);
    await isBusy(admin.mutex('x'));

    await using poller = await connect(as('deaf', url));
    const waiter = pending(comesFree(poller.mutex('x')));
    await until('it waits', async () => (await admin.inspect('x')).waiters === 1);
    assert.equal(await held.release(), true);
    await waiter.result;

    await command('ACL', 'SETUSER', 'name', '-@all');
    await command(...remedy.split(' '));
    assert.equal((await finding(as('name', url), 'commands')).level, 'ok');
    await limited.mutex('x').run((next) => next.fence());
  });
}

// Servers: redis

import assert from 'node:assert/strict';
import { after, test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { Redis } from 'ioredis';
import { redis } from '../../../src/backends/redis/index.ts';
import { connect, createLocks } from '../../../src/index.ts';
import { collect, fails, isBusy, pending, times, until } from '../../../src/testing/rig/expect.ts';
import { conform } from '../../support/conform.ts';
import { freePort } from '../../support/servers/ports.ts';
import { startRedis } from '../../support/servers/redis.ts';
import { backend } from './senders.ts';
import { subject } from './subject.ts';

const module = fileURLToPath(new URL('senders.ts', import.meta.url));
// A Cluster of one node, so that each client's form of the CROSSSLOT error is met too.
const [server, slotted] = await Promise.all([
  startRedis(),
  startRedis({ args: ['--cluster-enabled', 'yes', '--cluster-port', `${await freePort()}`] }),
]);
await slotted.command('CLUSTER', 'ADDSLOTSRANGE', 0, 16_383);

for (const [name, way] of Object.entries({ '@upstash/redis': 'upstash', 'valkey-glide': 'glide' })) {
  const url = `${server.url}?client=${way}`;
  conform({
    ...subject(`Redis through ${name}`, url, [server]),
    module,
    short: true,
    pushes: false,
    addresses: [],
  });

  test(`${name} does all that a known driver does, and meets it`, async (t) => {
    await until('the slots', async () => /cluster_state:ok/.test(await slotted.command('CLUSTER', 'INFO')));
    await slotted.command('SCRIPT', 'FLUSH');
    const opened = await backend(`${slotted.url}?client=${way}`);
    t.after(opened.close);
    await using locks = createLocks(opened.backend, { namespace: name });
    await using other = await connect(slotted.url, { namespace: name });

    const holds = await times(40, (n) => locks.mutex(`${n}`).acquire({ note: 'READONLY "é"' }));
    await isBusy(other.mutex('0'));
    assert.equal((await collect(locks.list())).length, 40);
    assert.equal((await locks.inspect('0')).holders[0].note, 'READONLY "é"');
    const token = await holds[0].fence();
    assert.deepEqual(await Promise.all(holds.map((held) => held.release())), Array(40).fill(true));

    const held = await other.mutex('0').acquire();
    const waiter = pending(locks.mutex('0').run((next) => next.fence()));
    await until('it waits', async () => (await other.inspect('0')).waiters === 1);
    await held.release();
    assert.ok((await waiter.result) > token);

    await locks.guarded('value').update(() => ({ list: ['1', 2] }));
    assert.deepEqual((await other.guarded('value').update((value) => value)).value, { list: ['1', 2] });
    const faults = (await opened.backend.setup.diagnose()).filter(({ level }) => level !== 'ok');
    assert.deepEqual(
      faults.map(({ check }) => check),
      ['persistence'],
    );

    await slotted.command('ACL', 'SETUSER', 'default', '-set');
    t.after(() => slotted.command('ACL', 'SETUSER', 'default', '+set'));
    assert.match((await fails('UNAVAILABLE', locks.mutex('y').acquire())).message, /denied a command/);
  });
}

const client = new Redis(server.url);
after(() => client.disconnect());
const send = ([name, ...args]: string[]) => client.call(name, ...args);

test('send takes a keyPrefix, and refuses what it cannot honour', async () => {
  await using locks = createLocks(redis({ send, keyPrefix: 'app:' }));
  await using other = await connect(`${server.url}?keyPrefix=app:`);
  await using _held = await locks.mutex('x').acquire();
  await isBusy(other.mutex('x'));
  for (const [options, message] of [
    [{ send, replicas: 1 }, /replicas needs a connection/],
    [{ send: client }, /send must be a function/],
    [{ client, keyPrefix: 'app:' }, /set it on your own client/],
    [{ client: { exec() {} } }, /use redis\(\{ send \}\)/],
  ]) {
    assert.throws(() => redis(options), { code: 'INVALID', message });
  }
});

test('doctor only warns about a service whose INFO leaves out its settings', async () => {
  const terse = (args: string[]) =>
    args[0] === 'info' ? Promise.resolve('# Server\r\nredis_version:7.2.0\r\n') : send(args);
  const findings = await redis({ send: terse }).setup.diagnose();
  assert.match(findings.find(({ check }) => check === 'eviction').message, /does not show/);
  assert.deepEqual(
    findings.filter(({ level, message }) => level === 'error' || /undefined/.test(message)),
    [],
  );
});

// Servers: redis

import assert from 'node:assert/strict';
import { beforeEach, test } from 'node:test';
import { connect } from '../../../src/index.ts';
import { collect, fails, isBusy, pending, until } from '../../../src/testing/rig/expect.ts';
import { startRedis } from '../../support/servers/redis.ts';
import { keyOf, keysOn } from './subject.ts';

const server = await startRedis();
const { url, command } = server;
beforeEach(() => command('FLUSHALL'));

const KEY = 'holdfast:{53}:lock.billing_42.d0ca29295db8fdd4e7ef19d227778453';
const ID = '0123456789abcdef01234567.1';
const SOLE = `{"v":1,"id":"${ID}","op":"acquire","namespace":"","name":"billing:42","beat":1,"mode":"exclusive","permits":1,"leaseMs":60000,"wait":true,"owner":"ann","process":"host:1","note":"why"}`;
const RENEWED = SOLE.replace('"beat":1', '"beat":2,"since":1800000000000');
const SHARED = [
  `entry ${ID} {"id":"${ID}","beat":2,"mode":"exclusive","permits":1,"leaseMs":60000,"owner":"ann","process":"host:1","note":"why","since":1800000000000,"expires":9000000000000,"turn":1}`,
  'entry other.1 {"id":"other.1","beat":1,"mode":"shared","permits":1,"leaseMs":60000,"owner":"bob","process":"host:1","expires":9000000000001,"turn":2}',
  `expires 009000000000000 ${ID}`,
  'expires 009000000000001 other.1',
  'head {"v":1,"namespace":"","name":"billing:42","turn":2,"permits":1,"waiters":1,"converters":0,"held":{"exclusive":1},"claimed":{"exclusive":1},"queued":{"shared":1}}',
  `holder 000000000000001 ${ID}`,
  'waiter shared 000000000000002 other.1',
];

/** Puts a stand-in for each id, time and process, and the fields of JSON in order. */
function shape(member: string): string {
  const sorted = (json: string) => JSON.stringify(Object.entries(JSON.parse(json)).sort());
  return member
    .replace(/\{.*/, sorted)
    .replace(/([\da-f]{24}|other)\.1/g, 'ID')
    .replace(/[1-9]\d{12}/g, 'TIME')
    .replace(/"process","[^"]*"/, '"process"');
}

test('keys are fixed', async () => {
  await using locks = await connect(url);
  await using other = await connect(url, { namespace: 'shop' });
  await (await locks.mutex('billing:42').acquire()).fence();
  await other.semaphore('{Exports}*', { limit: 2 }).acquire();
  await locks.guarded('config').update(() => 1);
  assert.deepEqual((await keysOn([server])).sort(), [
    'holdfast:token',
    'holdfast:{53}:lock.billing_42.d0ca29295db8fdd4e7ef19d227778453',
    'holdfast:{96}:value.config.ed92c498983491d73cb4edebe02a4096',
    'holdfast:{af}:sem._exports__.0f4017dace1722bb3088d4fe3c11b6af',
  ]);
});

test('what this release writes is fixed', async () => {
  // The vectors have a lease of a minute, which is longer than a waiter may have.
  const vector = (text) => shape(text.replaceAll('"leaseMs":60000', '"leaseMs":30000'));
  await using ann = await connect(url, { owner: 'ann', lease: 30_000 });
  await using bob = await connect(url, { owner: 'bob', lease: 30_000 });
  const held = await ann.mutex('billing:42').acquire({ note: 'why' });
  const sole = await command('GET', KEY);
  assert.equal(shape(sole), vector(SOLE));
  assert.match(sole, /^\{"v":1,"id":"[^"]+","op":/);
  await held.renew();
  assert.equal(shape(await command('GET', KEY)), vector(RENEWED));

  pending(bob.readWrite('billing:42').read.acquire());
  await until('it waits', async () => (await ann.inspect('billing:42')).waiters === 1);
  assert.deepEqual((await command('ZRANGE', KEY, 0, -1)).map(shape).sort(), SHARED.map(vector).sort());

  await ann.guarded('config').update(() => 1);
  const fields = await command('HKEYS', keyOf('config', 'value'));
  assert.deepEqual(fields.sort(), ['body', 'v', 'version', 'writtenAt']);
});

const FIRST_RELEASE = {
  string: { write: ['SET', KEY, SOLE, 'PX', 60_000], next: [] },
  'renewed string': { write: ['SET', KEY, RENEWED, 'PX', 60_000], next: [] },
  'sorted set': { write: ['ZADD', KEY, ...SHARED.flatMap((member) => [0, member])], next: ['bob'] },
};

for (const [form, { write, next }] of Object.entries(FIRST_RELEASE)) {
  test(`a ${form} of format 1 is read, honoured and released`, async () => {
    await using locks = await connect(url);
    await command(...write);
    const [{ mode, owner, process, note }] = (await locks.inspect('billing:42')).holders;
    assert.deepEqual([mode, owner, process, note], ['exclusive', 'ann', 'host:1', 'why']);
    await isBusy(locks.mutex('billing:42'));
    assert.equal(await locks.detached('billing:42', ID).release(), true);
    assert.deepEqual(
      (await locks.inspect('billing:42')).holders.map(({ owner }) => owner),
      next,
    );
  });
}

const CORRUPT = /corrupt or is not holdfast's/;
const NEWER = /format version 2/;
const head = SHARED.find((member) => member.startsWith('head'));
const UNREADABLE = {
  'a foreign string': [CORRUPT, 'SET', 'token-of-another-library'],
  'a number': [CORRUPT, 'SET', '7'],
  'a string that was cut short': [CORRUPT, 'SET', SOLE.slice(0, 90), 'PX', 60_000],
  'a string that lacks fields': [
    CORRUPT,
    'SET',
    '{"v":1,"op":"acquire","name":"x","mode":"shared"}',
    'PX',
    60_000,
  ],
  'a string that never expires': [CORRUPT, 'SET', SOLE],
  'a newer string': [NEWER, 'SET', SOLE.replace('"v":1', '"v":2'), 'PX', 60_000],
  'a list': [CORRUPT, 'RPUSH', 'item'],
  'a foreign sorted set': [CORRUPT, 'ZADD', 5, 'player'],
  'a sorted set with a broken entry': [CORRUPT, 'ZADD', 0, head, 0, `entry ${ID} {"id`, 0, `holder 1 ${ID}`],
  'a newer sorted set': [NEWER, 'ZADD', 0, 'head {"v":2}'],
};

for (const [what, [message, verb, ...args]] of Object.entries(UNREADABLE)) {
  test(`${what} is an error that names the key, and is left as it is`, async () => {
    await using locks = await connect(url);
    await command(verb, KEY, ...args);
    const dump = () => Promise.all([command('DUMP', KEY), command('PEXPIRETIME', KEY)]);
    const before = await dump();
    const name = 'billing:42';
    const calls = [
      locks.mutex(name).acquire(),
      locks.inspect(name),
      locks.forceRelease(name),
      collect(locks.list()),
    ];
    const neighbour = locks.mutex('in the same batch').run(() => 'ran');
    for (const error of await Promise.all(calls.map((call) => fails('INVALID', call)))) {
      assert.match(error.message, message);
      assert.ok(error.message.includes(KEY), error.message);
    }
    assert.deepEqual([await dump(), await neighbour], [before, 'ran']);
  });
}

test('so are a foreign value, a newer value and a foreign counter', async () => {
  await using locks = await connect(url);
  await command('SET', keyOf('foreign', 'value'), 'theirs');
  await command('HSET', keyOf('newer', 'value'), 'v', 2);
  await command('SET', 'holdfast:token', 'theirs');
  assert.match(
    (
      await fails(
        'INVALID',
        locks.guarded('foreign').update(() => 1),
      )
    ).message,
    /value\.foreign\./,
  );
  assert.match((await fails('INVALID', locks.guarded('newer').read())).message, NEWER);
  assert.match(
    (
      await fails(
        'INVALID',
        locks.mutex('x').run((held) => held.fence()),
      )
    ).message,
    /holdfast:token/,
  );
  assert.deepEqual(await command('MGET', keyOf('foreign', 'value'), 'holdfast:token'), ['theirs', 'theirs']);
});

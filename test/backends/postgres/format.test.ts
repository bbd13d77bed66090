import assert from 'node:assert/strict';
import { test } from 'node:test';
import { channelOf } from '../../../src/backends/postgres/dialect.ts';
import { postgres } from '../../../src/backends/postgres/index.ts';
import { keyOf, slotRange } from '../../../src/backends/postgres/keys.ts';
import { fromApplicationName, toApplicationName } from '../../../src/backends/postgres/label.ts';
import { toResource } from '../../../src/core/names.ts';

// Releases exclude each other only while they agree on all of this. The keys were worked out with Python's hashlib.

test('a name has a fixed key and gate', () => {
  const vectors = [
    ['', 'migrate', '-5266496274537739814', '-3789795561457120549'],
    ['shop', 'billing:42', '2213949133557148248', '-8632200447791079360'],
    ['', 'é🔒', '2943976060269703512', '-1275870056923418557'],
  ];
  for (const [namespace, name, key, gate] of vectors) {
    const resource = toResource(name, namespace, 'lock');
    assert.deepEqual([keyOf(resource), keyOf(resource, 'gate')], [key, gate]);
  }
});

test('a semaphore has a fixed gate and slots', () => {
  const resource = toResource('exports', '', 'sem');
  const slots = [0, 1, 1000].map((slot) => keyOf(resource, slot));
  assert.deepEqual(slots, ['650618593762167757', '650618593762167756', '650618593762166821']);
  assert.equal(keyOf(resource, 'gate'), '-3375715796104174099');
  assert.deepEqual(slotRange(resource).map(BigInt), [0x09077629f5000000n, 0x09077629f5ffffffn]);
});

test('a native key is used as it is, in any namespace', () => {
  assert.equal(keyOf(toResource({ native: -5n }, 'shop', 'lock')), '-5');
  assert.equal(keyOf(toResource({ native: [-1, 2] }, 'shop', 'lock')), '-1,2');
});

test('the tables and the channel are fixed', () => {
  assert.equal(channelOf({ schema: undefined, name: 'holdfast_locks' }), 'holdfast_222be1ad8da32251');
  assert.equal(
    postgres({ url: 'postgres://127.0.0.1/db?table=ops.locks' }).setup?.schema?.({
      drop: false,
      grantTo: 'app',
    }),
    `CREATE SCHEMA IF NOT EXISTS "ops";
CREATE TABLE IF NOT EXISTS "ops"."locks" (
  id text COLLATE "C" PRIMARY KEY,
  version text NOT NULL,
  body text NOT NULL,
  written_at bigint NOT NULL,
  keep_until bigint,
  token bigint
);
CREATE TABLE IF NOT EXISTS "ops"."holdfast_fences" (
  id text COLLATE "C" PRIMARY KEY,
  token bigint NOT NULL
);
GRANT USAGE ON SCHEMA "ops" TO "app";
GRANT SELECT, INSERT, UPDATE, DELETE ON "ops"."locks" TO "app";
GRANT SELECT, INSERT, UPDATE, DELETE ON "ops"."holdfast_fences" TO "app";
`,
  );
});

test("a connection's label gives back its owner", () => {
  const holder = { owner: 'worker 7, 100% é', process: 'web-1:42' };
  assert.equal(toApplicationName(holder), 'holdfast worker%207,%20100%25%20%C3%A9 web-1:42');
  assert.deepEqual(fromApplicationName(toApplicationName(holder)), holder);
  assert.equal(toApplicationName({ owner: 'web-1:42', process: 'web-1:42' }), 'holdfast web-1:42');
  for (const foreign of ['psql', 'holdfast', 'holdfast 100%'])
    assert.equal(fromApplicationName(foreign), undefined);
});

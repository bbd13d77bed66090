import assert from 'node:assert/strict';
import { test } from 'node:test';
import { defineStore, proveConditions, text } from '../../../src/backend.ts';
import { connect } from '../../../src/index.ts';
import { classifier } from '../../../src/kit/errors.ts';
import { batchWrites } from '../../../src/kit/store/batch.ts';
import { DefinedStore } from '../../../src/kit/store/defined-store.ts';
import { collect, times } from '../../../src/testing/rig/expect.ts';
import { VirtualTime } from '../../support/virtual-time.ts';

/** A store on a map, on virtual time. Its listing has pages of two, without bodies. */
function setUp(overrides = {}) {
  const time = new VirtualTime();
  const records = new Map();
  const write = async (_, { key, expected, body, version, keepMs }) => {
    if (records.get(key)?.version !== expected) return { applied: false };
    if (body === undefined) records.delete(key);
    else records.set(key, { body, version, keepMs, writtenAt: time.now() });
    return { applied: true };
  };
  const spec = {
    name: 'map',
    schemes: ['map'],
    clock: { source: 'server' as const },
    connect: () => ({}),
    get: async (_, key) => ({ stored: records.get(key), now: time.now() }),
    put: write,
    delete: write,
    async list(_, { prefix, cursor = '' }) {
      const keys = [...records.keys()].filter((key) => key.startsWith(prefix) && key > cursor).sort();
      const items = keys.slice(0, 2).map((key) => ({ ...records.get(key), key, body: undefined }));
      return { items, now: time.now(), cursor: keys.length > 2 ? keys[1] : undefined };
    },
    ...overrides,
  };
  const connector = { connect: spec.connect, classify: classifier({ server: 'Map', rules: [] }) };
  const store = new DefinedStore(spec, {}, connector, { clock: time.clock, background: () => {} });
  const create = (key: string, keepMs?: number) => store.write(key, undefined, { body: key, keepMs });
  return { time, records, spec, store, create };
}

test('a coarse clock rounds the time of a write up, in reads and in listings', async () => {
  const { store, create } = setUp({ clock: { source: 'server', resolutionMs: 1000 } });
  await create('a');
  for (const { stored, now } of [await store.read('a'), ...(await collect(store.scan('')))])
    assert.deepEqual([stored.writtenAt, now], [1000, 0]);
});

test('a scan follows the pages, reads the bodies, and hides the counter', async () => {
  const { store, create } = setUp();
  for (const key of ['a', 'b', 'c', 'x', 'y']) await create(key);
  assert.deepEqual(await times(3, () => store.nextToken()), [1, 2, 3]);
  assert.equal((await collect(store.scan(''))).map(({ stored }) => stored.body).join(''), 'abcxy');
});

test('deleting a record that should be absent deletes nothing', async () => {
  const { store, create, records } = setUp();
  await create('a');
  const remove = async (key: string) => (await store.write(key, undefined, { body: undefined })).applied;
  assert.deepEqual([await remove('a'), await remove('b'), records.size], [false, true, 1]);
});

test("the sweep deletes only what has outlived its time and the clocks' skew", async () => {
  const { time, store, create, records } = setUp({ clock: { source: 'client', maxSkewMs: 500 } });
  await Promise.all([
    create('a', 1000),
    create('b'),
    create('c', 1000),
    create('d', 9000),
    store.nextToken(),
  ]);
  for (const [ms, left] of [
    [1500, 'a b c d fence'],
    [1, 'b d fence'],
  ] as const) {
    await time.advance(ms);
    for (let page = 0; page < 3; page++) await store.sweep();
    assert.equal([...records.keys()].sort().join(' '), left);
  }
});

test('the sweep spares a record that was rewritten after it was listed', async () => {
  const { time, spec, store, create, records } = setUp();
  await create('a', 10);
  await time.advance(1000);
  const { list } = spec;
  spec.list = (...args) => list(...args).finally(() => records.set('a', { version: 'new' }));
  await store.sweep();
  assert.ok(records.has('a'));
});

test('a server that ignores conditions fails the proof, and no lock is written to it', async () => {
  const written: string[] = [];
  const put = async (_, { key }) => ({ applied: written.push(key) > 0 });
  const { create } = setUp({ verify: proveConditions, put });
  await assert.rejects(create('lock'), { code: 'UNSUPPORTED' });
  assert.ok(!written.includes('lock'));

  const sound = setUp({ verify: proveConditions });
  await sound.create('lock');
  assert.deepEqual([...sound.records.keys()], ['lock']);
});

test('a batch of writes is sorted, has no key twice and is limited in size', async () => {
  const batches: string[] = [];
  const send = async (writes) => {
    batches.push(writes.map(({ key }) => key).join(''));
    return writes.map(({ id }) => ({ applied: id }));
  };
  const write = batchWrites(async (one) => (await send([one]))[0], send);
  const bodyOf = (key: string) => 'x'.repeat(key > 'c' ? 200_000 : 1);
  const results = await Promise.all([...'bacbed'].map((key, id) => write({ key, id, body: bodyOf(key) })));
  assert.deepEqual(batches, ['ab', 'bcd', 'e']);
  assert.equal(results.map(({ applied }) => applied).join(''), '012345');
});

test('a batch with too few results fails, and is never taken for a conflict', async () => {
  const { create } = setUp({ putMany: async () => [{ applied: true }] });
  await Promise.all([create('a'), create('b')].map((each) => assert.rejects(each, /2 requests got 1/)));
});

test('connect finds a defined store by its scheme, and checks its settings', async () => {
  const place = ({ folder }) => ({ folder });
  const map = defineStore({ ...setUp().spec, settings: { folder: text() }, place });
  const backends = [map];
  await using locks = await connect('map:?folder=jobs', { backends });
  assert.equal(await locks.mutex('job').run((held) => held.fence()), 1);
  assert.deepEqual(await map({ url: 'map:?folder=jobs' }).setup.locate(), {
    folder: 'jobs',
    engine: 'lease',
  });
  await assert.rejects(connect('map:?foldr=jobs', { backends }), /did you mean "folder"/);
  await assert.rejects(connect('mop:', { backends }), /did you mean "map"/);
  await assert.rejects(connect('map:', { backends: [{}] as never }), /what defineStore\(\) returns/);
});

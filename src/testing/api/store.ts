import assert from 'node:assert/strict';
import { toResource } from '../../core/names.ts';
import type { Store } from '../../core/store.ts';
import { collect, sleep, times, until } from '../rig/expect.ts';
import type { Topic } from '../rig/topic.ts';
import type { Trial } from '../rig/trial.ts';

const keepMs = 600_000;

/** The stores of the two clients, and a key that nothing has used. */
function storesOf({ a, b, inside, namespace }: Trial): { ours: Store; theirs: Store; key: string } {
  const [ours, theirs] = [inside(a).engine.store, inside(b).engine.store];
  assert.ok(ours && theirs, 'the engine has no store');
  return { ours, theirs, key: toResource('x', namespace, 'value').key };
}

/** The contract of `Store`, on which the recipes stand. */
export const store: Topic = (it, subject) => {
  it('a write applies only to the version that it names', ['store', 'basic'], async (trial) => {
    const { ours, theirs, key } = storesOf(trial);
    const write = async (version: string | undefined, body?: string) =>
      (await ours.write(key, version, { body, keepMs })).applied;
    const read = async () => (await theirs.read(key)).stored;

    assert.equal(await write(undefined, '1'), true);
    const first = await read();
    assert.equal(await write(undefined, '2'), false);
    assert.equal(await write(first?.version, '3'), true);
    assert.equal(await write(first?.version, '4'), false);
    assert.equal(await write(first?.version), false);
    const second = await read();
    assert.deepEqual([first?.body, second?.body], ['1', '3']);

    assert.equal(await write(second?.version), true);
    assert.equal(await write(second?.version, '5'), false);
    assert.equal(await read(), undefined);
    assert.equal(await write(undefined, '1'), true);
    assert.equal(await write(first?.version, '6'), false, 'a version came back after the record was deleted');
  });

  it('of simultaneous writes to one version, one applies', ['store'], async (trial) => {
    const { ours, theirs, key } = storesOf(trial);
    for (const round of ['create', 'replace']) {
      const version = (await ours.read(key)).stored?.version;
      const results = await times(6, (n) =>
        (n % 2 ? ours : theirs).write(key, version, { body: `["${round}",${n}]`, keepMs }),
      );
      assert.equal(results.filter(({ applied }) => applied).length, 1);
    }
  });

  it('a body of the largest size comes back exactly', ['store'], async (trial) => {
    const { ours, theirs, key } = storesOf(trial);
    const start = '{"z": 1.0,  "a":"é🔒\\u0000\'\\\\';
    const body = `${start}${'x'.repeat((subject.maxRecordBytes ?? 300 * 1024) - Buffer.byteLength(start) - 2)}"}`;
    await ours.write(key, undefined, { body, keepMs });
    const { stored } = await theirs.read(key);
    assert.ok(stored?.body === body, 'the body changed');
    await ours.write(key, stored.version, { body: undefined });
  });

  it('a write is dated between the reads around it, and tells the truth', ['store'], async (trial) => {
    const { ours, theirs, key } = storesOf(trial);
    const before = await ours.read(key);
    await sleep(20);
    const { current } = await ours.write(key, undefined, { body: '1', keepMs });
    await theirs.sweep?.();
    const { stored, now } = await theirs.read(key);
    // A coarse clock rounds the two apart, by up to a second each.
    assert.ok(stored && before.now < stored.writtenAt && stored.writtenAt <= now + 2000);
    if (current) assert.deepEqual([current.stored?.body, current.stored?.version], ['1', stored.version]);
  });

  it('a record is kept for as long as its last write said', ['store', 'timed'], async (trial) => {
    const { ours, theirs, key } = storesOf(trial);
    await ours.write(key, undefined, { body: '1', keepMs: trial.lease });
    await ours.write(key, (await ours.read(key)).stored?.version, { body: '2' });
    await sleep(1.2 * trial.lease);
    await theirs.sweep?.();
    const { stored } = await theirs.read(key);
    assert.equal(stored?.body, '2');
    await ours.write(key, stored.version, { body: undefined });
  });

  it('a record goes once it has been kept that long', ['store', 'tidy', 'timed'], async (trial) => {
    const { ours, theirs, key } = storesOf(trial);
    assert.ok((await ours.write(key, undefined, { body: '1', keepMs: trial.lease })).applied);
    await sleep(trial.lease);
    await until('it has gone', async () => {
      await theirs.sweep?.();
      return !(await theirs.read(key)).stored;
    });
  });

  it('scan finds the keys with a prefix, taken literally', ['store'], async (trial) => {
    const { ours, theirs } = storesOf(trial);
    const unique = trial.namespace.slice(-12);
    const keyOf = (name: string): string => toResource(`${unique}${name}`, trial.namespace, 'value').key;
    for (const name of ['_1', '_2', 'x3']) await ours.write(keyOf(name), undefined, { body: '1', keepMs });
    const found = await collect(theirs.scan(`value.${unique}_`));
    assert.deepEqual(found.map(({ key }) => key).sort(), [keyOf('_1'), keyOf('_2')]);
  });
};

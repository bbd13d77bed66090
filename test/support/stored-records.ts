import assert from 'node:assert/strict';
import { test } from 'node:test';
import { toResource } from '../../src/core/names.ts';
import { connect } from '../../src/index.ts';

/** The key of the lock `billing:42`. */
export const VECTOR_KEY = 'lock.billing_42.d0ca29295db8fdd4e7ef19d227778453';

const HOLDER = {
  id: 'f00d.1',
  beat: 1,
  mode: 'exclusive',
  permits: 1,
  leaseMs: 600_000,
  owner: 'an old release',
};
const VECTOR_BODY = JSON.stringify({
  v: 1,
  namespace: '',
  name: 'billing:42',
  holders: [HOLDER],
  waiters: [],
});

/** A way into a store that does not go through holdfast. */
export interface RawStore {
  url: string;
  /** Stores a body in the layout of format 1, spelt out. */
  put(key: string, body: string): Promise<unknown>;
  /** Stores something of another program's under the key. */
  putForeign(key: string): Promise<unknown>;
  get(key: string): Promise<unknown>;
}

/** What every store does with records that it did not write itself. */
export function storedRecords({ url, put, putForeign, get }: RawStore): void {
  test('a record of format 1 is honoured', async () => {
    await using locks = await connect(url);
    await put(VECTOR_KEY, VECTOR_BODY);
    assert.equal(await locks.mutex('billing:42').tryAcquire(), null);
    assert.equal((await locks.inspect('billing:42')).holders[0].owner, HOLDER.owner);
    assert.equal(await locks.detached('billing:42', HOLDER.id).release(), true);
    assert.equal(await get(VECTOR_KEY), undefined);
  });

  const unreadable = {
    corrupt: [(key: string) => put(key, '{"v":1,"holders":'), /is corrupt or is not holdfast's/],
    foreign: [putForeign, /is corrupt or is not holdfast's/],
    newer: [(key: string) => put(key, '{"v":2}'), /format version 2.*upgrade holdfast/],
  } as const;
  for (const [kind, [plant, message]] of Object.entries(unreadable)) {
    test(`a ${kind} record is refused, and left as it is`, async () => {
      await using locks = await connect(url);
      const { key } = toResource(kind, '', 'lock');
      await plant(key);
      const planted = await get(key);
      assert.ok(planted);
      await assert.rejects(locks.mutex(kind).acquire(), { code: 'INVALID', message });
      await assert.rejects(locks.forceRelease(kind), { code: 'INVALID', message });
      assert.deepEqual(await get(key), planted);
    });
  }
}

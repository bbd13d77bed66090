import assert from 'node:assert/strict';
import { connect, type Locks } from '../../../src/index.ts';
import { collect, isBusy, isFree, times } from '../../../src/testing/rig/expect.ts';

const AWKWARD = `"'\\ ? $1 @p0 é😀`;

/** Sends every statement of the table through `ours`, beside a plain client of `url`, and closes both. */
export async function storeCases(ours: Locks, url: string | Locks, name: string) {
  await ours.ready();
  const theirs = typeof url === 'string' ? await connect(url) : url;
  try {
    for (const [one, other] of [
      [ours, theirs],
      [theirs, ours],
    ]) {
      await one.mutex(name).run(async (held) => {
        await held.renew();
        await isBusy(other.mutex(name));
        assert.equal((await collect(other.list())).length, 1);
      });
      await isFree(other.mutex(name));
    }

    const either = (i: number) => (i % 2 ? ours : theirs);
    const tokens = await times(20, (i) =>
      either(i)
        .mutex(`${name} ${i}`)
        .run((held) => held.fence()),
    );
    assert.equal(new Set(tokens).size, 20);
    assert.ok((await ours.mutex(name).run((held) => held.fence())) > Math.max(...tokens));

    await times(6, (i) =>
      either(i)
        .guarded<string>(name)
        .update((text = '') => text + AWKWARD),
    );
    for (const each of [ours, theirs])
      assert.equal((await each.guarded(name).read()).value, AWKWARD.repeat(6));
  } finally {
    await Promise.all([ours.close(), theirs.close()]);
  }
}

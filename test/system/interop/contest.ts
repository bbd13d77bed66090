import assert from 'node:assert/strict';
import { it } from 'node:test';
import { connect, type Options } from '../../../src/index.ts';
import { fails, isBusy, isFree, pending, staysPending } from '../../../src/testing/rig/expect.ts';
import { NAME } from './vectors.ts';

/** The other library, contending for `NAME`. A try that wins returns the function that releases. */
export interface Rival {
  tryLock(): Promise<(() => unknown) | undefined>;
  tryShared?: Rival['tryLock'];
}

export interface LeaseRival extends Rival {
  /** Leaves a record as a holder that has died would. */
  abandon(): Promise<unknown>;
  /** Removes the record, whoever has it. */
  erase(): Promise<unknown>;
  /** What a renewal changes. */
  stamp(): Promise<unknown>;
}

export const withParams = (url: string, params: string) => `${url}${url.includes('?') ? '&' : '?'}${params}`;

export async function open(t, url: string, options?: Options) {
  const locks = await connect(url, options);
  t.after(() => locks.close());
  return locks;
}

export async function won(attempt: ReturnType<Rival['tryLock']>) {
  const release = await attempt;
  assert.ok(release, 'the other library was refused');
  return release;
}

export function contest(url: string, rival: Rival) {
  it('keeps the other library out', async (t) => {
    const held = await (await open(t, url)).mutex(NAME).acquire();
    assert.equal(held.name, NAME);
    assert.equal(await rival.tryLock(), undefined);
    await fails('UNSUPPORTED', held.fence());
    assert.equal(await held.release(), true);
    await (await won(rival.tryLock()))();
  });

  it('waits for the other library', async (t) => {
    const locks = await open(t, url);
    const release = await won(rival.tryLock());
    await isBusy(locks.mutex(NAME));
    await isFree(locks.mutex('another'));
    const waiter = pending(locks.mutex(NAME).acquire());
    await staysPending(waiter);
    await release();
    assert.equal(await (await waiter.result).release(), true);
  });

  it(
    rival.tryShared ? 'reads beside its readers, and excludes them from writing' : 'has no shared mode',
    async (t) => {
      const { read, write } = (await open(t, url)).readWrite(NAME);
      if (!rival.tryShared) return void (await fails('UNSUPPORTED', read.tryAcquire()));
      const release = await won(rival.tryShared());
      await isBusy(write);
      await read.run(async () => {
        await release();
        assert.equal(await rival.tryLock(), undefined);
      });
      await write.run(async () => assert.equal(await rival.tryShared(), undefined));
    },
  );
}

export function leaseContest(url: string, rival: LeaseRival) {
  contest(url, rival);

  it('renews, in a way that the other library can read', async (t) => {
    await (await open(t, url)).mutex(NAME).run(async (held) => {
      const before = await rival.stamp();
      await held.renew('50s');
      assert.notDeepEqual(await rival.stamp(), before);
      assert.equal(await rival.tryLock(), undefined);
    });
  });

  it("takes over from the other library's dead holder", async (t) => {
    await rival.abandon();
    await (await open(t, url)).mutex(NAME).run(async () => assert.equal(await rival.tryLock(), undefined));
  });

  it('hears of a loss, and leaves the next holder alone', async (t) => {
    const locks = await open(t, url);
    const held = await locks.mutex(NAME).acquire();
    await rival.erase();
    const release = await won(rival.tryLock());
    await fails('LOST', held.renew());
    assert.equal(await held.release(), false);
    await isBusy(locks.mutex(NAME));
    await release();
  });
}

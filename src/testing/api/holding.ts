import assert from 'node:assert/strict';
import type { AcquireOptions } from '../../core/types.ts';
import { aborted, comesFree, fails, isBusy, isFree, rejectsWith, sleep, until } from '../rig/expect.ts';
import { has, type Topic } from '../rig/topic.ts';

const failure = new Error('the work failed');

/** The four ways to hold a lock, and what a hold can do. */
export const holding: Topic = (it, subject) => {
  it('run holds for as long as the work lasts, and gives its value', ['basic'], async ({ a, b }) => {
    const held = await a.mutex('x').run(async (held) => {
      assert.deepEqual([held.name, held.mode, held.isHeld()], ['x', 'exclusive', true]);
      await isBusy(b.mutex('x'));
      return held;
    });
    assert.deepEqual([held.isHeld(), held.signal.aborted], [false, false]);
    await isFree(b.mutex('x'));
  });

  it("run releases, and throws the work's error", [], async ({ a, b }) => {
    await rejectsWith(
      failure,
      a.mutex('x').run(() => Promise.reject(failure)),
    );
    await isFree(b.mutex('x'));
  });

  it('tryRun tells work that gave nothing from work that was skipped', [], async ({ a, b }) => {
    assert.deepEqual(await a.mutex('x').tryRun(() => undefined), { ran: true, value: undefined });
    await b.mutex('x').acquire();
    assert.deepEqual(await a.mutex('x').tryRun(assert.ifError), { ran: false });
  });

  it('await using releases at the end of the block', [], async ({ a, b }) => {
    {
      await using _held = await a.mutex('x').acquire();
      await isBusy(b.mutex('x'));
    }
    await isFree(b.mutex('x'));
  });

  it("the caller's signal reaches the work, which keeps the lock until it stops", [], async ({ a, b }) => {
    const stop = new AbortController();
    const work = async ({ signal }: { signal: AbortSignal }): Promise<void> => {
      stop.abort('enough');
      await rejectsWith('enough', aborted(signal));
      await isBusy(b.mutex('x'));
    };
    await a.mutex('x').run(work, { signal: stop.signal });
    await isFree(b.mutex('x'));
  });

  it("acquire's signal ends only the wait", [], async ({ a, b }) => {
    const stop = new AbortController();
    const held = await a.mutex('x').acquire({ signal: stop.signal });
    stop.abort();
    await isBusy(b.mutex('x'));
    assert.equal(held.signal.aborted, false);
  });

  it('maxHold ends a hold that is never released, as a loss', ['timed'], async ({ a, b }) => {
    const held = await a.mutex('x').acquire({ maxHold: 300 });
    await b.mutex('x').run(() => fails('LOST', aborted(held.signal)), { timeout: '15s' });
    assert.equal(await held.release(), false);
  });

  it("run and await using report a loss, but the work's own error comes first", ['timed'], async ({ a }) => {
    const brief = { maxHold: 100 };
    const outlast = ({ signal }: { signal: AbortSignal }) => fails('LOST', aborted(signal));
    await fails('LOST', a.mutex('run').run(outlast, brief));
    await fails('LOST', a.mutex('tryRun').tryRun(outlast, brief));
    await fails('LOST', async () => {
      await using held = await a.mutex('using').acquire(brief);
      await outlast(held);
    });
    const failing = a.mutex('error').run((held) => outlast(held).then(() => Promise.reject(failure)), brief);
    await rejectsWith(failure, failing);
  });

  it('a hold expires in 30 s by default, and a session lock never', [], async ({ a }) => {
    const { expires } = await a.mutex('x').acquire();
    if (has(subject, 'sessions')) return assert.equal(expires, undefined);
    const leftMs = Number(expires) - Date.now();
    assert.ok(leftMs > 5000 && leftMs < 30_050, `${leftMs} ms are left`);
  });

  it('renew moves the expiry on', ['expiry'], async ({ a }) => {
    const held = await a.mutex('x').acquire({ lease: '20s' });
    const before = Number(held.expires);
    await sleep(100);
    await held.renew();
    assert.ok(Number(held.expires) > before + 50);
  });

  it('a released hold can do nothing more', [], async ({ a, b }) => {
    const held = await a.mutex('x').run((held) => held);
    await fails('INVALID', held.renew());
    await fails('INVALID', held.convert('exclusive'));
    if (has(subject, 'fence')) await fails('INVALID', held.fence());
    await isFree(b.mutex('x'));
  });

  it('bad options are INVALID, before anything is locked', [], async ({ a, b }) => {
    const lock = a.mutex('x');
    const bad = [
      { timeout: -1 },
      { timeout: NaN },
      { timeout: '30' },
      { lease: 0 },
      { permits: 2 },
      { timout: 1 },
    ];
    for (const options of bad as AcquireOptions[]) {
      await fails('INVALID', lock.acquire(options));
      await fails('INVALID', lock.tryAcquire(options));
      await fails('INVALID', lock.run(assert.ifError, options));
      await fails('INVALID', lock.tryRun(assert.ifError, options));
    }
    await isFree(b.mutex('x'));
  });

  it('durations may be fractional, or too long for a timer', [], async ({ a, b, queue }) => {
    const held = await a.mutex('x').acquire({ lease: 20_000.5, maxHold: 2 ** 32 });
    await fails('TIMEOUT', b.mutex('x').acquire({ timeout: 10.5 }));
    const waiter = await queue(() => comesFree(b.mutex('x'), { timeout: 2 ** 32 }));
    await sleep(50);
    assert.equal(await held.release(), true);
    await waiter.result;
  });

  it("a lock's own options are the defaults of its calls", [], async ({ a, b }) => {
    const held = await a.mutex('x', { lease: '20s' }).acquire();
    if (has(subject, 'leases')) assert.ok(Number(held.expires) <= Date.now() + 20_000);
    await fails('TIMEOUT', b.mutex('x', { timeout: 100 }).acquire());
    await fails('INVALID', () => a.mutex('x', { laese: '20s' } as object));
  });

  it('renewEvery renews a long lease sooner', ['expiry'], async ({ a }) => {
    // A third of this lease is longer than `until` waits.
    const held = await a.mutex('x', { lease: '1m', renewEvery: 200 }).acquire();
    const first = Number(held.expires);
    await until('it has been renewed', () => Number(held.expires) > first + 100);
  });
};

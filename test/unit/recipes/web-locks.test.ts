import assert from 'node:assert/strict';
import { getEventListeners } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, type TestContext, test } from 'node:test';
import { connect } from '../../../src/index.ts';
import { type LockManager, type LockOptions, webLocks } from '../../../src/recipes/web-locks.ts';
import { isBusy, isFree, pending, rejectsWith, until } from '../../../src/testing/rig/expect.ts';
import { deferred, pair } from './support.ts';

const SHARED = { mode: 'shared' } as const;
const unexpected = () => assert.fail('the callback was called');
const isAvailable = (manager: LockManager, options?: LockOptions) =>
  manager.request('x', { ifAvailable: true, ...options }, (lock) => lock !== null);

/** Requests "x" and keeps it until `release` is called. */
function hold(manager: LockManager, options: LockOptions = {}) {
  const [granted, done] = [deferred<AbortSignal>(), deferred()];
  const { result } = pending(
    manager.request('x', options, (lock) => {
      granted.resolve(lock?.signal as AbortSignal);
      return done.promise;
    }),
  );
  const release = () => {
    done.resolve();
    return result;
  };
  return { granted: granted.promise, result, release };
}

async function onFiles(t: TestContext) {
  const folder = mkdtempSync(join(tmpdir(), 'holdfast-web-locks-'));
  const url = `file://${folder}?engine=lease`;
  const [a, b] = await Promise.all([1, 2].map(() => connect(url, { poll: 10 })));
  t.after(async () => {
    await Promise.all([a.close({ grace: 0 }), b.close({ grace: 0 })]);
    rmSync(folder, { recursive: true });
  });
  return { a, b };
}

// On files every step takes real time, which memory would hide.
for (const [name, open] of Object.entries({ memory: pair, files: onFiles })) {
  describe(`web locks on ${name}`, () => {
    const it = (title, body) =>
      test(title, async (t) => {
        const { a, b } = await open(t);
        await body({ a, b, ours: webLocks(a), theirs: webLocks(b) });
      });

    it('the callback runs later, under the mutex, and its result follows the release', async ({
      ours,
      b,
    }) => {
      let called = false;
      const result = ours.request('x', async ({ name, mode }) => {
        called = true;
        await isBusy(b.mutex('x'));
        return [name, mode];
      });
      assert.equal(called, false);
      assert.deepEqual(await result, ['x', 'exclusive']);
      await rejectsWith(
        'failed',
        ours.request('x', () => Promise.reject('failed')),
      );
      await isFree(b.mutex('x'));
    });

    it('requests are granted in order, and a reader does not pass a waiting writer', async ({ ours }) => {
      const granted: number[] = [];
      const modes = ['shared', 'shared', 'exclusive', 'shared', 'exclusive', 'exclusive'];
      await Promise.all(modes.map((mode, n) => ours.request('x', { mode }, () => granted.push(n))));
      assert.deepEqual(granted, [0, 1, 2, 3, 4, 5]);
    });

    it('ifAvailable counts the requests made just before it', async ({ ours }) => {
      const after = async (first, second) =>
        (await Promise.all([ours.request('x', first, () => {}), isAvailable(ours, second)]))[1];
      assert.deepEqual(
        [await after({}, {}), await after(SHARED, {}), await after(SHARED, SHARED)],
        [false, false, true],
      );
    });

    it('ifAvailable counts holders elsewhere, and waiters here', async ({ ours, theirs }) => {
      const reader = hold(theirs, SHARED);
      await reader.granted;
      assert.deepEqual([await isAvailable(ours), await isAvailable(ours, SHARED)], [false, true]);
      const writer = hold(ours);
      assert.equal(await isAvailable(ours, SHARED), false);
      await Promise.all([reader.release(), writer.release()]);
    });

    it('a signal ends a request that has not called back, and no other', async ({ ours, b }) => {
      const [early, waiting, late] = [1, 2, 3].map(() => new AbortController());
      const atOnce = ours.request('x', { signal: early.signal }, unexpected);
      early.abort('early');
      await rejectsWith('early', atOnce);

      const holder = hold(ours, { signal: late.signal });
      const waiter = ours.request('x', { signal: waiting.signal }, unexpected);
      const signal = await holder.granted;
      assert.equal(getEventListeners(late.signal, 'abort').length, 0);
      late.abort();
      waiting.abort('waiting');
      await rejectsWith('waiting', waiter);
      await isBusy(b.mutex('x'));
      assert.equal(signal.aborted, false);
      await holder.release();
      await isFree(b.mutex('x'));
    });

    it('a thief ends the holds here, and goes ahead of those who wait', async ({ ours }) => {
      const readers = [hold(ours, SHARED), hold(ours, SHARED)];
      const signals = await Promise.all(readers.map(({ granted }) => granted));
      const order: string[] = [];
      await Promise.all([
        ours.request('x', () => order.push('first')),
        ours.request('x', () => order.push('second')),
        ours.request('x', { steal: true }, () => order.push('thief')),
      ]);
      assert.deepEqual(order, ['thief', 'first', 'second']);
      for (const { result } of readers) await assert.rejects(result, { name: 'AbortError' });
      assert.ok(signals.every(({ aborted }) => aborted));
    });

    it('the last of several thieves keeps the lock', async ({ ours }) => {
      const [first, second, last] = [hold(ours), hold(ours, { steal: true }), hold(ours, { steal: true })];
      for (const { result } of [first, second]) await assert.rejects(result, { name: 'AbortError' });
      await last.granted;
      await last.release();
    });

    it('a thief ends a hold elsewhere', async ({ ours, theirs }) => {
      const victim = hold(theirs);
      await victim.granted;
      assert.equal(await ours.request('x', { steal: true }, ({ mode }) => mode), 'exclusive');
      await assert.rejects(
        victim.release(),
        (error) => error.name === 'AbortError' && error.cause.code === 'LOST',
      );
    });

    it('query shows every holder, and the waiters here', async ({ ours, theirs, a }) => {
      await a.semaphore('unrelated', { limit: 1 }).acquire();
      const requests = [hold(ours, SHARED), hold(theirs, SHARED)];
      await Promise.all(requests.map(({ granted }) => granted));
      requests.push(hold(ours));
      const { held, pending } = await ours.query();
      const [us, them] = held.map(({ clientId }) => clientId);
      assert.notEqual(us, them);
      assert.deepEqual(
        held,
        [us, them].map((clientId) => ({ name: 'x', mode: 'shared', clientId })),
      );
      assert.deepEqual(pending, [{ name: 'x', mode: 'exclusive', clientId: us }]);
      assert.deepEqual((await theirs.query()).held, held.toReversed());
      await Promise.all(requests.map(({ release }) => release()));
      assert.deepEqual(await ours.query(), { held: [], pending: [] });
    });

    it('free names are granted in the order asked', async ({ ours }) => {
      const granted: number[] = [];
      const names = [...'abacdefghijklmnop'];
      const ask = (name, n) => ours.request(name, { ifAvailable: true }, () => granted.push(n));
      await Promise.all(names.map(ask));
      assert.deepEqual(granted, [...names.keys()]);
    });

    it('a query after a release shows every waiter that it let in', async ({ ours }) => {
      const writer = hold(ours);
      const waiters = [hold(ours, SHARED), hold(ours, SHARED), hold(ours, SHARED), hold(ours)];
      await writer.granted;
      await writer.release();
      const { held, pending } = await ours.query();
      assert.deepEqual(
        [held, pending].map((list) => list.map(({ mode }) => mode)),
        [['shared', 'shared', 'shared'], ['exclusive']],
      );
      await Promise.all(waiters.map(({ release }) => release()));
    });

    it('any string is a name', async ({ ours, theirs }) => {
      for (const name of ['', '\ud800', 'a\0b']) {
        await ours.request(name, async (lock) => {
          assert.deepEqual([lock.name, (await theirs.query()).held[0].name], [name, name]);
          assert.ok(await theirs.request('\ufffd', { ifAvailable: true }, Boolean));
        });
      }
    });

    it('close rejects the waiters, and leaves the lock with running work', async ({ ours, a, b }) => {
      const [holder, waiter] = [hold(ours), hold(ours)];
      const signal = await holder.granted;
      const closed = a.close();
      await assert.rejects(waiter.result, { code: 'CLOSED' });
      await until('the work is told', () => signal.aborted);
      await isBusy(b.mutex('x'));
      await Promise.all([holder.release(), closed]);
      await isFree(b.mutex('x'));
    });
  });
}

test('a lock that is lost rejects its request while the callback still runs', async (t) => {
  const { a, b } = pair(t);
  const holder = hold(webLocks(a));
  const signal = await holder.granted;
  await b.forceRelease('x');
  await assert.rejects(holder.result, (error) => error.name === 'AbortError' && error === signal.reason);
  await assert.rejects(holder.release());
});

test("bad requests reject with the specification's errors", async (t) => {
  const manager = webLocks(pair(t).a);
  const request = manager.request as (...args: unknown[]) => Promise<unknown>;
  const { signal } = new AbortController();
  const options = (given: unknown) => ['x', given, unexpected];
  const mistakes = {
    TypeError: [
      [],
      ['x'],
      ['x', {}],
      ['x', unexpected, {}],
      ...[7, { mode: 'update' }, { mode: null }, { signal: {} }].map(options),
    ],
    NotSupportedError: [
      ['-x', unexpected],
      ...[
        { steal: true, ifAvailable: true },
        { steal: true, ...SHARED },
        { steal: true, signal },
        { ifAvailable: true, signal },
      ].map(options),
    ],
    AbortError: [options({ signal: AbortSignal.abort() })],
    LockError: [['x'.repeat(1025), unexpected]],
  };
  for (const [name, calls] of Object.entries(mistakes)) {
    for (const args of calls) await assert.rejects(request(...args), { name });
  }
});

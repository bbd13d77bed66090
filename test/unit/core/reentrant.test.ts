import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { type TestContext, test } from 'node:test';
import { promisify } from 'node:util';
import { memory } from '../../../src/backends/memory/index.ts';
import { createLocks, type Options } from '../../../src/index.ts';
import { consume } from '../../../src/recipes/consume/index.ts';
import { webLocks } from '../../../src/recipes/web-locks.ts';
import { fails, isBusy, isFree, pending } from '../../../src/testing/rig/expect.ts';
import { deferred, settle } from '../recipes/support.ts';

function clients(t: TestContext, options: Options = { reentrant: true }) {
  const backend = memory({ name: randomUUID() });
  const [locks, other] = [createLocks(backend, options), createLocks(backend)];
  t.after(() => void Promise.all([locks, other].map((each) => each.close({ grace: 0 }))));
  return { locks, other, a: locks.mutex('a'), b: locks.mutex('b') };
}

test('a nested call has the same token and signal, and asks the server nothing', async (t) => {
  const events: string[] = [];
  const { a } = clients(t, { reentrant: true, onEvent: ({ type }) => events.push(type) });
  await a.run((outer) =>
    a.run(() =>
      a.tryRun(async (inner) => {
        assert.equal(await inner.fence(), await outer.fence());
        assert.equal(inner.signal, outer.signal);
        events.push('entered');
      }),
    ),
  );
  assert.deepEqual(events, ['acquired', 'entered', 'released']);
});

test('other callers, other clients and handles do not enter', async (t) => {
  const { a, other } = clients(t);
  const done = deferred();
  const holder = a.run(async () => {
    await isBusy(other.mutex('a', { reentrant: true }));
    assert.equal(await a.tryAcquire(), null);
    await done.promise;
  });
  await settle();
  assert.deepEqual(await a.tryRun(() => {}), { ran: false });
  done.resolve();
  await holder;
});

test('the outer lock decides, unless the inner one says false', async (t) => {
  const { locks, a } = clients(t, {});
  await locks.mutex('a', { reentrant: true }).run(async () => {
    assert.equal((await a.tryRun(() => {})).ran, true);
    assert.equal((await locks.mutex('a', { reentrant: false }).tryRun(() => {})).ran, false);
  });
  assert.deepEqual(await a.run(() => locks.mutex('a', { reentrant: true }).tryRun(() => {})), { ran: false });
});

test('siblings take turns in order, and a try, a timeout and a signal apply to the turn', async (t) => {
  const { a } = clients(t);
  const log: string[] = [];
  await a.run(async () => {
    const done = deferred();
    const siblings = [1, 2, 3].map((n) =>
      a.run(async () => {
        log.push(`+${n}`);
        await a.run(() => done.promise);
        log.push(`-${n}`);
      }),
    );
    assert.deepEqual(await a.tryRun(() => {}), { ran: false });
    await fails('TIMEOUT', a.run(assert.fail, { timeout: 5 }));
    await assert.rejects(a.run(assert.fail, { signal: AbortSignal.timeout(5) }), { name: 'TimeoutError' });
    done.resolve();
    await Promise.all(siblings);
  });
  assert.equal(log.join(''), '+1-1+2-2+3-3');
});

test('the hold outlasts a nested call that is not awaited, and a later call acquires afresh', async (t) => {
  const { a, other } = clients(t);
  const [done, later] = [deferred(), deferred()];
  let laterToken: Promise<number>;
  const outer = pending(
    a.run((held) => {
      void a.run(() => done.promise);
      laterToken = later.promise.then(() => a.run(({ fence }) => fence()));
      return held.fence();
    }),
  );
  await settle();
  await isBusy(other.mutex('a'));
  done.resolve();
  const token = await outer.result;
  await isFree(other.mutex('a'));
  later.resolve();
  assert.ok((await laterToken) > token);
});

test('a weaker mode enters, and a stronger mode or more permits is DEADLOCK', async (t) => {
  const { locks } = clients(t);
  const { read, write } = locks.readWrite('a');
  assert.equal(await write.run(() => read.run(() => write.run(() => 'ran'))), 'ran');
  await read.run(() => fails('DEADLOCK', write.run(assert.fail)));
  const pool = locks.semaphore('a', { limit: 2 });
  assert.equal(await pool.run(() => pool.run(() => 'ran'), { permits: 2 }), 'ran');
  await pool.run(() => fails('DEADLOCK', pool.run(assert.fail, { permits: 2 })));
});

test('a group enters the members that are held, and takes and releases only the rest', async (t) => {
  const { locks, other, a, b } = clients(t);
  await a.run(async () => {
    await locks.all([a, b]).run(() => b.run(() => isBusy(other.mutex('b'))));
    await isFree(other.mutex('b'));
    await isBusy(other.mutex('a'));
  });
  const many = locks.all(Array.from({ length: 30 }, (_, n) => locks.mutex(`m${n}`)));
  const { nested } = await many.run(() => ({ nested: many.run(() => 'ran') }));
  assert.equal(await nested, 'ran');
});

test('a guarded value is updated under its own mutex', async (t) => {
  const { locks, a } = clients(t);
  const value = locks.guarded<number>('a');
  const add = (count = 0) => count + 1;
  await a.run(async () => {
    await Promise.all([value.update(add), value.update(add)]);
    await a.run((held) => value.update(add, { held }));
  });
  assert.equal((await value.read()).value, 3);
});

test('a nested call cannot end, weaken or abort the hold around it', async (t) => {
  const { a } = clients(t);
  await a.run(async (outer) => {
    const stop = new AbortController();
    await a.run(
      async (inner) => {
        await inner.convert('shared');
        await fails('INVALID', () => inner.detach());
        stop.abort();
        assert.deepEqual([inner.signal.aborted, await inner.release(), inner.isHeld()], [true, true, false]);
      },
      { signal: stop.signal },
    );
    assert.deepEqual([outer.isHeld(), outer.mode, outer.signal.aborted], [true, 'exclusive', false]);
  });
});

test('a loss fails the nested calls, and none starts afterwards', async (t) => {
  const { locks, other, a, b } = clients(t);
  const outer = a.run(async () => {
    const work = async () =>
      other
        .forceRelease('a')
        .then(settle)
        .then(() => 'inner');
    assert.equal((await fails('LOST', a.run(work))).result, 'inner');
    await fails('LOST', a.run(assert.fail));
    await fails('LOST', locks.all([a, b]).run(assert.fail));
    return 'outer';
  });
  assert.equal((await fails('LOST', outer)).result, 'outer');
  await isFree(other.mutex('b'));
});

test('after an early release, a nested call acquires afresh', async (t) => {
  const { a, other } = clients(t);
  await a.run(async ({ release }) => {
    await release();
    await a.run(() => isBusy(other.mutex('a')));
  });
});

test("leaders, web locks and consumers neither lend their hold nor borrow their caller's", async (t) => {
  const { locks, a, b } = clients(t, { reentrant: true, detectDeadlocks: true });
  const work = async () => {
    await fails('TIMEOUT', a.run(assert.fail, { timeout: 5 }));
    assert.deepEqual(await b.tryRun(() => {}), { ran: false });
  };
  await b.run(() => locks.election('a').lead(work));
  await b.run(() => webLocks(locks).request('a', work));
  const rows = { name: 'row', next: ({ after }) => (after ? [] : [1]), mark: (id: number) => id };
  const handler = () => fails('TIMEOUT', locks.mutex('row:1').run(assert.fail, { timeout: 5 }));
  assert.equal((await consume(locks, rows, handler)).processed, 1);
});

test('without the options, a timeout on its own hold says so, and async context stays off', async () => {
  const program = `
    import { executionAsyncId } from 'node:async_hooks';
    import { connect } from 'holdfast';
    const lock = (await connect('memory:')).mutex('a');
    const error = await lock.run(() => lock.acquire({ timeout: 5 })).catch((error) => error);
    await null;
    console.log(JSON.stringify({ message: error.message, isTracking: executionAsyncId() !== 0 }));`;
  const { stdout } = await promisify(execFile)(process.execPath, ['--input-type=module', '-e', program]);
  const { message, isTracking } = JSON.parse(stdout);
  assert.match(message, /this same process holds it.*reentrant and detectDeadlocks/);
  assert.equal(isTracking, false);
});

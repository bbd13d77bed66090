import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { type TestContext, test } from 'node:test';
import { pathToFileURL } from 'node:url';
import { promisify } from 'node:util';
import { memory } from '../../../src/backends/memory/index.ts';
import type { Context } from '../../../src/core/contracts.ts';
import { connect, createLocks } from '../../../src/index.ts';
import { aborted, fails, isBusy, isFree, Room, times } from '../../../src/testing/rig/expect.ts';
import { tempFolder } from '../../support/servers/process.ts';
import { settle, track, VirtualTime } from '../../support/virtual-time.ts';

/** `a` lingers for a second of virtual time, and `asked` lists the modes that reach its engine. */
function setUp(t: TestContext) {
  const time = new VirtualTime();
  const backend = { ...memory(), time };
  const asked: string[] = [];
  function open(context: Context) {
    const engine = backend.open(context);
    const acquire: typeof engine.acquire = (claim, wait) => {
      asked.push(claim.mode);
      return engine.acquire(claim, wait);
    };
    return { ...engine, acquire };
  }
  const namespace = randomUUID();
  const a = createLocks({ ...backend, open }, { namespace, linger: '1s', owner: 'ann' });
  const b = createLocks(backend, { namespace });
  t.after(() => Promise.all([a.close(), b.close()]));
  return { a, b, time, asked };
}

const nothing = () => {};

test('holds share a grant until the time is up, counted from that grant', async (t) => {
  const { a, b, time, asked } = setUp(t);
  await a.mutex('x').run(nothing);
  const other = track(b.mutex('x').acquire());
  await time.advance(999);
  await isFree(a.mutex('x'));
  assert.deepEqual([asked.length, other.state], [1, 'pending']);
  await time.advance(1);
  assert.equal(other.state, 'resolved');
  await isBusy(a.mutex('x'));
});

test('local callers take turns on one grant, in order', async (t) => {
  const { a, asked } = setUp(t);
  const room = new Room();
  const order: number[] = [];
  await times(20, (n) => a.mutex('x').run(() => room.visit(() => settle().then(() => order.push(n)))));
  assert.deepEqual([room.peak, asked.length, order], [1, 1, [...Array(20).keys()]]);
});

test('a hold that outlasts the time is the last, and another client goes before a later local caller', async (t) => {
  const { a, b, time } = setUp(t);
  const held = await a.mutex('x').acquire();
  const other = track(b.mutex('x').acquire());
  const local = track(a.mutex('x').acquire());
  await time.advance(2000);
  assert.ok(held.isHeld());
  await held.release();
  await time.advance(0);
  assert.deepEqual([other.state, local.state], ['resolved', 'pending']);
});

test('a local caller times out, or is aborted, behind a local hold', async (t) => {
  const { a, time } = setUp(t);
  const held = await a.mutex('x').acquire();
  await isBusy(a.mutex('x'));
  const timedOut = fails('TIMEOUT', a.mutex('x').acquire({ timeout: 100 }));
  await time.advance(100);
  assert.equal((await timedOut).holder, 'ann');
  const controller = new AbortController();
  const waiting = a.mutex('x').acquire({ signal: controller.signal });
  controller.abort('enough');
  await assert.rejects(waiting, (reason) => reason === 'enough');
  await held.release();
  await isFree(a.mutex('x'));
});

test('a caller with another mode or note does not wait for an idle grant', async (t) => {
  const { a, b, asked } = setUp(t);
  await a.mutex('x').run(nothing);
  await isFree(a.readWrite('x').read);
  await isFree(a.mutex('x'));
  await isFree(a.mutex('x'), { note: 'mine' });
  assert.deepEqual(asked, ['exclusive', 'shared', 'exclusive', 'exclusive']);
  assert.equal((await b.inspect('x')).holders[0]?.note, 'mine');
});

test('a caller without linger uses the grant, and then gives it back', async (t) => {
  const { a, b, asked } = setUp(t);
  await a.mutex('x').run(nothing);
  await a.mutex('x', { linger: 0 }).run(nothing);
  await isFree(b.mutex('x'));
  assert.equal(asked.length, 1);
});

test('readers overlap, and permits stay within the limit', async (t) => {
  const { a, asked } = setUp(t);
  await times(3, () => a.readWrite('x').read.acquire());
  asked.length = 0;
  const room = new Room();
  await times(30, () => a.semaphore('x', { limit: 2 }).run(() => room.visit(settle)));
  assert.equal(room.peak, 2);
  assert.ok(asked.length < 10, `${asked.length} requests`);
});

test('an idle grant for a reader does not hold up a conversion', async (t) => {
  const { a } = setUp(t);
  const [first, second] = await times(2, () => a.readWrite('x').read.acquire());
  await second.release();
  await first.convert('exclusive');
  assert.equal(first.mode, 'exclusive');
});

test('a grant that was lost, changed or detached is not used again', async (t) => {
  const { a, b } = setUp(t);
  await a.mutex('lost').run(nothing);
  await b.forceRelease('lost');
  await b.mutex('lost').acquire();
  await isBusy(a.mutex('lost'));

  const held = await a.mutex('lost in use').acquire();
  await b.forceRelease('lost in use');
  await fails('LOST', aborted(held.signal));
  assert.equal(await held.release(), false);

  await a.mutex('converted').run((held) => held.convert('shared'));
  await a.mutex('renewed').run((held) => held.renew('1h'));
  for (const name of ['converted', 'renewed']) await isFree(b.mutex(name));

  const id = (await a.mutex('detached').acquire()).detach();
  await isBusy(a.mutex('detached'));
  assert.equal(await b.detached('detached', id).release(), true);
  await isFree(a.mutex('detached'));
});

test('nothing is left once the time is up', async (t) => {
  const { a, b, time } = setUp(t);
  const listeners = process.listenerCount('beforeExit');
  await times(5, (n) => a.mutex(`x${n}`).run(nothing));
  await time.advance(1000);
  for await (const lock of b.list()) assert.fail(`${lock.name} is still held`);
  assert.equal(process.listenerCount('beforeExit'), listeners);
});

test('a loop of holds lets timers run', async () => {
  await using locks = createLocks(memory(), { linger: '1h' });
  let hasFired = false;
  setTimeout(() => (hasFired = true));
  for (let holds = 0; !hasFired; holds++) {
    assert.ok(holds < 1e6);
    await locks.mutex('x').run(nothing);
  }
});

test('a normal exit gives a lingering lease back, without waiting for the time', async () => {
  const url = `${pathToFileURL(tempFolder('linger'))}?engine=lease`;
  const script = `
    const { connect } = await import(process.argv[1]);
    const locks = await connect(process.argv[2], { linger: '1h' });
    await locks.mutex('x').run(() => {});`;
  const entry = new URL('../../../dist/esm/index.js', import.meta.url).href;
  await promisify(execFile)(process.execPath, ['--input-type=module', '--eval', script, entry, url]);
  await using locks = await connect(url);
  await isFree(locks.mutex('x'));
});

test('a bad linger is INVALID', async (t) => {
  const { a } = setUp(t);
  for (const linger of [-1, 'soon', Infinity, null]) {
    assert.match((await fails('INVALID', () => a.mutex('x', { linger } as never))).message, /linger/);
  }
});

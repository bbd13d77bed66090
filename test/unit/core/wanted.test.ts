import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import { type TestContext, test } from 'node:test';
import { pathToFileURL } from 'node:url';
import { memory } from '../../../src/backends/memory/index.ts';
import type { Context } from '../../../src/core/contracts.ts';
import { permanentError, transientError } from '../../../src/core/errors.ts';
import { connect, createLocks } from '../../../src/index.ts';
import { fails, isBusy } from '../../../src/testing/rig/expect.ts';
import { tempFolder } from '../../support/servers/process.ts';
import { track, VirtualTime } from '../../support/virtual-time.ts';

/** `server` counts the looks that `a` takes, and can make them fail. */
function setUp(t: TestContext) {
  const time = new VirtualTime();
  const backend = { ...memory(), time };
  const server = { looks: 0, error: undefined as unknown };
  function open(context: Context) {
    const engine = backend.open(context);
    const inspect: typeof engine.inspect = (resource) => {
      server.looks++;
      return server.error ? Promise.reject(server.error) : engine.inspect(resource);
    };
    return { ...engine, inspect };
  }
  const namespace = randomUUID();
  const [a, b] = [createLocks({ ...backend, open }, { namespace }), createLocks(backend, { namespace })];
  t.after(() => Promise.all([a.close(), b.close()]));
  return { a, b, time, server };
}

test('it polls only from when it is read until the release', async (t) => {
  const { a, b, time, server } = setUp(t);
  const held = await a.mutex('x').acquire();
  await time.advance(5000);
  assert.equal(server.looks, 0);
  const { wanted } = held;
  await isBusy(b.mutex('x'));
  await time.advance(1000);
  await held.release();
  const { looks } = server;
  await time.advance(5000);
  assert.deepEqual([looks > 0, server.looks, wanted.aborted, held.wanted], [true, looks, false, wanted]);
});

test('it sees a caller who waits for a lingering grant', async (t) => {
  const { a, time } = setUp(t);
  const lock = a.mutex('x', { linger: '1h' });
  const { wanted, signal } = await lock.acquire();
  track(lock.acquire());
  await time.advance(1000);
  assert.deepEqual([wanted.aborted, signal.aborted], [true, false]);
});

test("it sees another holder's conversion, and not its own", async (t) => {
  const { a, b, time } = setUp(t);
  const reader = await b.readWrite('x').read.acquire();
  const converter = await a.readWrite('x').upgradeable.acquire();
  const signals = [reader.wanted, converter.wanted];
  track(converter.convert('exclusive'));
  await time.advance(1000);
  assert.deepEqual(
    signals.map(({ aborted }) => aborted),
    [true, false],
  );
});

test('it outlasts an outage, and aborts with an error that will not pass', async (t) => {
  const { a, time, server } = setUp(t);
  const { wanted } = await a.semaphore('x', { limit: 2 }).acquire();
  server.error = transientError('down');
  await time.advance(1000);
  assert.equal(wanted.aborted, false);
  server.error = permanentError('permission denied');
  await time.advance(1000);
  assert.equal(wanted.reason, server.error);
});

test('a nested call shares it, and can set the note', async (t) => {
  const { a, b } = setUp(t);
  const lock = a.mutex('x', { reentrant: true });
  await lock.run((outer) =>
    lock.run(async ({ wanted, setNote }) => {
      assert.equal(wanted, outer.wanted);
      await setNote('inside');
      assert.equal((await b.inspect('x')).holders[0]?.note, 'inside');
    }),
  );
});

test('a native file has neither a queue nor a label', async () => {
  const folder = tempFolder('wanted');
  await using locks = await connect(pathToFileURL(folder).href);
  await using held = await locks.mutex({ native: join(folder, 'x') }).acquire();
  assert.match((await fails('UNSUPPORTED', () => held.wanted)).message, /held\.wanted: .*no queue/);
  assert.match((await fails('UNSUPPORTED', held.setNote('hello'))).message, /setNote: .*note/);
});

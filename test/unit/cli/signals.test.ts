import assert from 'node:assert/strict';
import { getEventListeners } from 'node:events';
import { type TestContext, test } from 'node:test';
import { setImmediate } from 'node:timers/promises';
import { SignalTrap } from '../../../src/cli/signals.ts';

/** A trap that leaves this process's own signals alone, and the way to send it one. */
function isolatedTrap(t: TestContext) {
  const on = t.mock.method(process, 'on', () => process);
  const trap = new SignalTrap();
  const listeners = new Map(on.mock.calls.map((call) => call.arguments as [string, () => void]));
  on.mock.restore();
  return { trap, send: (signal: string) => listeners.get(signal)() };
}

test('a race that has ended keeps no listener, since --watch runs two a second', async (t) => {
  const { trap } = isolatedTrap(t);
  assert.equal(await trap.race(Promise.resolve(1)), 1);
  await assert.rejects(trap.race(Promise.reject(new Error('failed'))), /failed/);
  await setImmediate();
  assert.deepEqual(getEventListeners(trap.signal, 'abort'), []);
});

test('a signal ends the pending race and every later one', async (t) => {
  const { trap, send } = isolatedTrap(t);
  const pending = trap.race(new Promise(() => {}));
  send('SIGINT');
  await assert.rejects(pending, { status: 130 });
  await assert.rejects(trap.race(Promise.resolve()), { status: 130 });
});

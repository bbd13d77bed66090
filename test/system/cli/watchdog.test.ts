// holdfast has no pid to give if the command could not start, or if holdfast froze just after starting it.
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { test } from 'node:test';
import { findProcessTree, markerVariable } from '../../../src/cli/supervisor/process-tree.ts';
import { Watchdog } from '../../../src/cli/supervisor/watchdog.ts';

const CASES = {
  'at the end of the lease': [500, () => {}],
  'when holdfast goes': [
    60_000,
    (watchdog) => {
      watchdog.watch([]);
      return watchdog.fire();
    },
  ],
} as const;

for (const [when, [leaseMs, act]] of Object.entries(CASES)) {
  test(`without the command's pid, the watchdog kills the run's own processes ${when}`, async (t) => {
    const id = `${process.pid}_${leaseMs}`;
    const command = spawn('sleep', ['30'], { env: { ...process.env, [markerVariable(id)]: '1' } });
    t.after(() => command.kill('SIGKILL'));
    const exit = once(command, 'exit');
    // This must pass before a watchdog starts, since it kills whatever is found.
    assert.deepEqual(
      (await findProcessTree(id, [])).map(({ pid }) => pid),
      [command.pid],
    );

    const expires = new Date(Date.now() + leaseMs);
    const watchdog = new Watchdog(id, { name: 'x', signal: t.signal, expires, isHeld: () => false });
    t.after(() => watchdog.dispose());
    await act(watchdog);
    assert.deepEqual(await exit, [null, 'SIGKILL']);
  });
}
